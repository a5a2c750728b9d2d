"""A table as plain text."""

import textwrap

from ivqte.report.layout import Layout
from ivqte.report.numbers import at_point

_GAP = "  "
_NARROWEST = 60


def aligned(cells: list[str]) -> list[str]:
    """Pad one column's cells so that their decimal points line up."""
    parts = [at_point(cell) for cell in cells]
    left, right = (max((len(p[side]) for p in parts if p), default=0) for side in (0, 1))
    return [
        part[0].rjust(left) + part[1].ljust(right) if part else cell
        for cell, part in zip(cells, parts, strict=True)
    ]


def render(layout: Layout) -> str:
    blocks = layout.blocks()
    count = len(blocks[0].columns)
    rows = [row for block in blocks for row in block.rows if row.kind != "panel"]
    columns = [aligned([row.cells[j] for row in rows]) for j in range(count)]
    widths = [
        max([*map(len, columns[j]), *(len(block.columns[j].label) for block in blocks)])
        for j in range(count)
    ]
    for block in blocks:
        for name, start, span in block.groups():
            short = len(name) - _span_width(widths, start, span)
            for step in range(max(0, short)):
                widths[start + step % span] += 1
    indent = _GAP if any(row.kind == "panel" for row in layout.rows) else ""
    stub = max((len(indent + row.label) for row in rows), default=0)
    body = _span_width(widths, 0, count) + len(_GAP)
    total = max(stub + body, min(_NARROWEST, max(map(len, [layout.title, *layout.notes]))))
    stub = total - body

    def line(label: str, cells: list[str]) -> str:
        padded = (_centred(cell, width) for cell, width in zip(cells, widths, strict=True))
        return _GAP.join([label.ljust(stub), *padded])

    lines = [
        text.center(total)
        for h in (layout.title, layout.subtitle)
        for text in textwrap.wrap(h, total)
    ]
    body_cells = iter(zip(*columns, strict=True))
    for place, block in enumerate(blocks):
        lines.append(("-" if place else "=") * total)
        if place == 0 or block.groups() != blocks[0].groups():
            lines += _group_lines(block, widths, stub)
        lines += [line("", [column.label for column in block.columns]), "-" * total]
        for row in block.rows:
            is_panel = row.kind == "panel"
            lines.append(
                row.label if is_panel else line(indent + row.label, list(next(body_cells)))
            )
    lines.append("-" * total)
    for note in layout.notes:
        lines += textwrap.wrap(note, total, break_on_hyphens=False, break_long_words=False)
    return "\n".join(text.rstrip() for text in lines)


def _centred(text: str, width: int) -> str:
    return (" " * ((width - len(text)) // 2) + text).ljust(width)


def _span_width(widths: list[int], start: int, span: int) -> int:
    return sum(widths[start : start + span]) + len(_GAP) * (span - 1)


def _group_lines(block: Layout, widths: list[int], stub: int) -> list[str]:
    spans = [(name, _span_width(widths, start, span)) for name, start, span in block.groups()]
    if not spans:
        return []
    names = (_centred(name, width) for name, width in spans)
    rules = (("-" if name else " ") * width for name, width in spans)
    return [_GAP.join([" " * stub, *parts]) for parts in (names, rules)]
