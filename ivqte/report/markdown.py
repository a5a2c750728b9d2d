"""A table as Markdown, and as CSV for a spreadsheet."""

import csv
import io
import re

from ivqte.report import geometry
from ivqte.report.layout import Column, Layout
from ivqte.report.numbers import at_point


def escape(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_|$\[\]~#])", r"\\\1", " ".join(text.split()))


def _paragraph(text: str) -> str:
    """Text that starts as a list item or a rule does is still text."""
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+](?: |$)|[-=]{3}))", r"\1\\", escape(text))


def _heading(column: Column) -> str:
    return " ".join(filter(None, column.headings))


def render(layout: Layout) -> str:
    from tabulate import tabulate

    parts = [f"**{escape(layout.title)}**"] if layout.title else []
    parts += [_paragraph(layout.subtitle)] if layout.subtitle else []
    for block in geometry.blocks(layout):
        count = len(block.columns)
        rows = [
            [f"*{escape(row.label)}*", *[""] * count]
            if not row.cells
            else [escape(row.label), *map(escape, row.cells)]
            for row in block.rows
        ]
        headers = ["", *(escape(_heading(column)) for column in block.columns)]
        sides = ["left", *["right"] * count]
        parts.append(tabulate(rows, headers, "pipe", disable_numparse=True, colalign=sides))
    return "\n\n".join([*parts, *map(_paragraph, layout.notes)]) + "\n"


def render_csv(layout: Layout) -> str:
    lines = [[text] for text in (layout.title, layout.subtitle) if text]
    lines.append(["", *map(_heading, layout.columns)])
    lines += [[row.label, *row.cells] for row in layout.rows]
    lines += [[note] for note in layout.notes]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(_inert, line) for line in lines])
    return out.getvalue()


def _inert(cell: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and at_point(cell) is None
    return f"'{cell}" if risky else cell
