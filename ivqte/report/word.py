"""A table as a Word document, with a journal's three rules and its decimal points in line."""

import io
import re
from collections.abc import Iterable
from typing import Any

from ivqte.report.layout import Layout, Row
from ivqte.report.numbers import at_point, tail

_SIZE, _SMALLEST = 10.0, 6.0  # in points
_DIGIT = 0.5  # its width, over the font's size
_PAGE, _TURNED = 468.0, 648.0  # the width of the text, in points
_LEFT, _CENTRE, _RIGHT = range(3)  # as python-docx numbers the alignments


def _write(
    paragraph: Any, text: str, size: float, align: int, before: float = 0.0, **font: bool
) -> Any:
    from docx.shared import Pt

    run = paragraph.add_run(re.sub(r"[\x00-\x1f]", " ", text))
    for name, value in {"size": Pt(size), "name": "Times New Roman", **font}.items():
        setattr(run.font, name, value)
    style = paragraph.paragraph_format
    style.space_before, style.space_after = Pt(before), Pt(0)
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


def _single_cells(rows: Iterable[Row], column: int) -> list[str]:
    return [text for row in rows for text, j, span in row.spanned() if (j, span) == (column, 1)]


def _widths(blocks: list[Layout]) -> list[float]:
    """In digits. A heading may take two lines."""
    rows = [row for block in blocks for row in block.rows if row.cells]
    widths = [min(40, max((len(row.label) for row in rows), default=0)) + 4.0]
    for j in range(len(blocks[0].columns)):
        cells = _single_cells(rows, j)
        longest_tail = max(map(tail, cells), default=0)
        lengths = [len(text) + (longest_tail - tail(text) if tail(text) else 0) for text in cells]
        words = [len(word) for block in blocks for word in block.columns[j].label.split()]
        widths.append(2.5 + max([4, *words, *lengths]))
    return widths


def render(layout: Layout) -> bytes:
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document, blocks = Document(), layout.blocks()
    section, widths, page = document.sections[0], _widths(blocks), _PAGE
    if sum(widths) * _DIGIT * (_SIZE - 2) > page:
        section.orientation, page = WD_ORIENT.LANDSCAPE, _TURNED
        section.page_width, section.page_height = section.page_height, section.page_width
    section.left_margin = section.right_margin = Pt(72)
    size = max(_SMALLEST, min(_SIZE, int(2 * page / _DIGIT / sum(widths)) / 2))
    widths = [width * page / sum(widths) for width in widths]
    for text in filter(None, (layout.title, layout.subtitle)):
        paragraph, is_title = document.add_paragraph(), text is layout.title
        _write(paragraph, text, _SIZE + 1, _CENTRE, bold=is_title).space_after = Pt(4)
    table = document.add_table(0, len(widths))
    table.autofit = False
    margins = _child(table._tbl.tblPr, "tblCellMar")
    # The schema wants the margins before the look.
    table._tbl.tblPr.insert(len(table._tbl.tblPr) - 2, margins)
    for side in ("left", "right"):
        _child(margins, side, w="20", type="dxa")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    for block in blocks:
        _head(table, block, size)
        for row in block.rows:
            _row(table.add_row().cells, row, block, widths, size)
    _rule(table.rows[-1].cells, "bottom")
    for note in layout.notes:
        _write(document.add_paragraph(), note, size - 1, _LEFT, 3.0)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(out := io.BytesIO())
    return out.getvalue()


def _merged(cells: Any, start: int, span: int) -> Any:
    return cells[start].merge(cells[start + span - 1]) if span > 1 else cells[start]


def _head(table: Any, block: Layout, size: float) -> None:
    cells = table.add_row().cells
    _rule(cells, "top")
    if groups := block.groups():
        _write(cells[0].paragraphs[0], "", size, _CENTRE)
        for name, start, span in groups:
            cell = _merged(cells, start + 1, span)
            _write(cell.paragraphs[0], name, size, _CENTRE, 2.0)
            _rule([cell] if name else [], "bottom")
        cells = table.add_row().cells
    for cell, label in zip(cells, ["", *(column.label for column in block.columns)], strict=True):
        _write(cell.paragraphs[0], label, size, _CENTRE, 2.0)
    _rule(cells, "bottom")


def _row(cells: Any, row: Row, block: Layout, widths: list[float], size: float) -> None:
    from docx.shared import Pt

    before, digit = 0.0 if row.kind == "under" else 0.4 * size, _DIGIT * size
    first = _merged(cells, 0, 1 if row.cells else len(cells)).paragraphs[0]
    style = _write(first, row.label, size, _LEFT, before, italic=not row.cells)
    style.left_indent = Pt(size * block.indent(row))
    for text, start, span in row.spanned():
        is_number = span == 1 and at_point(text)
        paragraph = _merged(cells, start + 1, span).paragraphs[0]
        style = _write(paragraph, text, size, _RIGHT if is_number else _CENTRE, before)
        if is_number:  # the indent on its right centres the column, with the decimal points in line
            column = list(filter(at_point, _single_cells(block.rows, start)))
            after, lead = max(map(tail, column)), max(len(cell) - tail(cell) for cell in column)
            slack = max(0.0, widths[start + 1] - 2 - digit * (after + lead)) / 2
            style.right_indent = Pt(slack + digit * (after - tail(text)))
