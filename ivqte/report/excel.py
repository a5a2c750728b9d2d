"""A table as an Excel sheet. A number's cell holds it in full, and its format does the rest."""

import io
import math
import re
from typing import Any

from ivqte.report.layout import Layout
from ivqte.report.numbers import Number

_CHARACTERS_PER_LINE, _LINE = 1.15, 13.0  # for each unit of width; in points


def _format(text: Number) -> str:
    """With the brackets and stars as quoted text, and the minus inside any bracket."""
    before, digits, after = re.fullmatch(r"([(\[]?)-?([\d,.]+(?:e[-+]\d+)?)(.*)", text).groups()  # type: ignore[union-attr]
    places = len(digits.split("e")[0].partition(".")[2])
    decimals = "." + "0" * places if places else ""
    whole = "0" if re.match(r"\d{4}", digits) else "#,##0"  # a year has no comma
    shape = f"0{decimals}E+00" if "e" in digits else f"{whole}{decimals}"
    before, after = (f'"{part}"' if part else "" for part in (before, after))
    minus = "-" if "-" in text.split("e")[0] else ""
    return f"{before}{shape}{after};{before}{minus}{shape}{after}"


def render(layout: Layout) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book, count = Workbook(), len(layout.columns) + 1
    sheet, line = book.active, 0
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    body = [row for row in layout.rows if row.cells]
    widths = [max((len(row.label) for row in body), default=0) + 4]
    widths += [
        3 + max(7, len(column.label), *(len(row.cells[j]) for row in body))
        for j, column in enumerate(layout.columns)
    ]
    for name, start, span in (heading for tier in layout.tiers() for heading in tier):
        for j in range(start + 1, start + span + 1):
            widths[j] = max(widths[j], math.ceil((len(name) + 3) / span))

    def put(column: int, text: str, span: int = 1, **aligned: Any) -> Any:
        cell = sheet.cell(line, column + 1)
        if isinstance(text, Number) and math.isfinite(text.value):
            cell.value, cell.number_format = text.value, _format(text)
        elif text:  # never a formula, a date or a number
            cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", text)
            cell.data_type, cell.number_format = "s", "@"
        cell.alignment = Alignment(**{"horizontal": "center", "vertical": "top", **aligned})
        if span > 1:
            sheet.merge_cells(None, line, column + 1, line, column + span)
        return cell

    def rule(side: str, start: int = 0, span: int = count) -> None:
        for column in range(start, start + span):
            cell = sheet.cell(line, column + 1)
            cell.border += Border(**{side: Side("thin")})

    for text in filter(None, (layout.title, layout.subtitle)):
        line += 1
        put(0, text, count).font = Font(bold=text is layout.title)
    line += 1
    rule("top")
    for tier in layout.tiers():
        for name, start, span in (heading for heading in tier if heading[0]):
            rule("bottom", start + 1, span if span > 1 else 0)
            put(start + 1, name, span)
        line += 1
    for j, column in enumerate(layout.columns):
        put(j + 1, column.label)
    rule("bottom")
    for row in layout.rows:
        line += 1
        if row.ruled:
            rule("top")
        width, indent = 1 if row.cells else count, layout.indent(row)
        put(0, row.label, width, horizontal="left", indent=indent).font = Font(italic=not row.cells)
        for text, start, span in row.spanned():
            put(start + 1, text, span)
    rule("bottom")
    for note in layout.notes:
        line += 1
        put(0, note, count, horizontal="left", wrap_text=True).font = Font(size=9)
        lines = math.ceil(len(note) / (_CHARACTERS_PER_LINE * sum(widths)))
        sheet.row_dimensions[line].height = _LINE * lines
    for j, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(j)].width = width
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    book.save(out := io.BytesIO())
    return out.getvalue()
