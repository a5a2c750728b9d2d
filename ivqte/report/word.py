"""A table as a Word document, with a journal's three rules and its decimal points in line."""

import io
import re
from typing import Any

from ivqte.report import geometry
from ivqte.report.layout import Layout, Row
from ivqte.report.numbers import at_point

_SIZE, _SMALLEST = 10.0, 6.0  # in points
_DIGIT = 0.5  # its width, over the font's size
_PAGE = 468.0  # the width of the text, in points
_ACROSS = _PAGE / _DIGIT / (_SIZE - 1)  # in digits; a table breaks before it goes below 9 points
_NARROWEST = 0.6  # of the page, so that the note under a small table is still readable
_LEFT, _CENTRE, _RIGHT = range(3)  # as python-docx numbers the alignments
_BOTTOM = 3  # and the vertical ones


def _write(
    paragraph: Any, text: str, size: float, align: int, before: float = 0.0, **font: bool
) -> Any:
    from docx.shared import Pt

    run = paragraph.add_run(re.sub(r"[\x00-\x1f]", " ", text))
    for name, value in {"size": Pt(size), **font}.items():
        setattr(run.font, name, value)
    style = paragraph.paragraph_format
    style.space_before, style.space_after = Pt(before), Pt(1)
    style.alignment, style.line_spacing = align, 1.0
    return style


def _child(parent: Any, tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if (child := parent.find(qn(f"w:{tag}"))) is None:
        parent.append(child := OxmlElement(f"w:{tag}"))
    for name, value in attributes.items():
        child.set(qn(f"w:{name}"), value)
    return child


def _rule(cells: Any, side: str) -> None:
    for cell in cells:
        _child(_child(cell._tc.get_or_add_tcPr(), "tcBorders"), side, val="single", sz="6")


def render(layout: Layout) -> bytes:
    from docx import Document
    from docx.shared import Pt

    document, blocks = Document(), geometry.blocks(layout, _ACROSS)
    stub, columns = geometry.widths(blocks)
    digits = [stub + 1, *(width + geometry.GAP for width in columns)]
    size = max(_SMALLEST, min(_SIZE, int(2 * _PAGE / _DIGIT / sum(digits)) / 2))
    # A table that has room to spare takes a quarter more.
    whole = min(_PAGE, max(1.25 * sum(digits) * _DIGIT * size, _NARROWEST * _PAGE))
    widths = [width * whole / sum(digits) for width in digits]
    section, font = document.sections[0], document.styles["Normal"].font
    font.name, font.size = "Times New Roman", Pt(size)  # which an empty cell takes too
    section.left_margin = section.right_margin = Pt(72)
    for text in filter(None, (layout.title, layout.subtitle)):
        style = _write(
            document.add_paragraph(), text, _SIZE + 1, _CENTRE, bold=text is layout.title
        )
        style.space_after, style.keep_with_next = Pt(4), True
    table = _new_table(document, widths)
    for block in blocks:
        _head(table, block, size, repeats=len(blocks) == 1)
        for together in geometry.stacks(block.rows):
            for row in together:
                _row(cells := _new_row(table), row, block, widths, size)
                _keep_with_next(cells if row is not together[-1] else [])
    _rule(table.rows[-1].cells, "bottom")
    for note in layout.notes:
        style = _write(document.add_paragraph(), note, size - 1, _LEFT, 3.0)
        style.left_indent = style.right_indent = Pt((_PAGE - whole) / 2)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(out := io.BytesIO())
    return out.getvalue()


def _new_table(document: Any, widths: list[float]) -> Any:
    from docx.shared import Pt

    table = document.add_table(0, len(widths))
    table.autofit, table.alignment = False, _CENTRE
    margins = _child(table._tbl.tblPr, "tblCellMar")
    # The schema wants the margins before the look.
    table._tbl.tblPr.insert(len(table._tbl.tblPr) - 2, margins)
    for side in ("left", "right"):
        _child(margins, side, w="20", type="dxa")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    return table


def _new_row(table: Any, *, repeats: bool = False) -> Any:
    """Its cells. A row that `repeats` stands at the top of every page."""
    row = table.add_row()
    for flag in ("cantSplit", "tblHeader")[: 1 + repeats]:
        _child(row._tr.get_or_add_trPr(), flag)
    return row.cells


def _keep_with_next(cells: Any) -> None:
    for cell in cells:
        cell.paragraphs[0].paragraph_format.keep_with_next = True


def _merged(cells: Any, start: int, span: int) -> Any:
    return cells[start].merge(cells[start + span - 1]) if span > 1 else cells[start]


def _head(table: Any, block: Layout, size: float, *, repeats: bool) -> None:
    from docx.shared import Pt

    labels = [(column.label, j, 1) for j, column in enumerate(block.columns)]
    for tier in (tiers := [*block.tiers(), labels]):
        cells = _new_row(table, repeats=repeats)
        _rule(cells if tier is tiers[0] else [], "top")
        _rule(cells if tier is labels else [], "bottom")
        for name, start, span in [("", -1, 1), *tier]:
            cell = _merged(cells, start + 1, span)
            cell.vertical_alignment = _BOTTOM
            if name and span > 1:  # the paragraph's own rule, so that two neighbours' do not meet
                borders = _child(cell.paragraphs[0]._p.get_or_add_pPr(), "pBdr")
                _child(borders, "bottom", val="single", sz="4", space="2")
            style = _write(cell.paragraphs[0], name, size, _CENTRE, 2.0)
            style.space_after, style.keep_with_next = Pt(2 * (tier is labels)), True
            style.left_indent = style.right_indent = Pt(3 * (span > 1))


def _row(cells: Any, row: Row, block: Layout, widths: list[float], size: float) -> None:
    from docx.shared import Pt

    _rule(cells if row.ruled else [], "top")
    before, digit = 0.0 if row.kind == "under" else 0.3 * size, _DIGIT * size
    first = _merged(cells, 0, 1 if row.cells else len(cells)).paragraphs[0]
    style = _write(first, row.label, size, _LEFT, before, italic=not row.cells)
    style.left_indent = Pt(size * block.indent(row))
    for text, start, span in row.spanned():
        parts, cell = at_point(text) if span == 1 else None, _merged(cells, start + 1, span)
        cell.vertical_alignment = _BOTTOM
        style = _write(cell.paragraphs[0], text, size, _RIGHT if parts else _CENTRE, before)
        if parts:  # the indent on its right centres the column, with the decimal points in line
            left, right = geometry.reach(block.single_cells(start))
            slack = max(0.0, widths[start + 1] - 2 - digit * (left + right)) / 2
            style.right_indent = Pt(slack + digit * (right - geometry.width(parts[1])))
