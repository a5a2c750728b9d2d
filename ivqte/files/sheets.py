"""A table in a workbook."""

import io
import re
import zipfile
from typing import Any

import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.errors import IvqteError
from ivqte.files import grid, labels, values
from ivqte.files.labels import Wanted
from ivqte.files.source import OLD_EXCEL, Source, one_of, require


def read(
    source: Source,
    wanted: Wanted,
    log: Log,
    sheet: str | int | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    line, names, rows = grid.split(list(grid.cleaned(_rows(source, sheet))), header)
    body, used = grid.Body.of(names, rows), grid.column_names(names, line, wanted)
    columns, mark = _typed(body, rows, line, used, decimal, draft := Log())
    if fewer := body.with_true_totals(columns, mark):
        columns, _ = _typed(fewer, rows, line, used, decimal, draft := Log())
    log.add(*draft.findings)
    return labels.framed({used[j]: column for j, column in columns.items()}, names, log)


def _typed(
    body: grid.Body, rows: grid.Rows, line: int, used: dict[int, str], decimal: str | None, log: Log
) -> tuple[dict[int, Any], str]:
    """The `used` columns by their places, and the decimal mark."""
    rows = body.kept(body.without_footer(rows))
    body.report(line, log, any_rows=bool(rows))
    every = [pd.Series([row[j] for _, row in rows], dtype=object) for j in range(len(body.names))]
    marks = values.Marks.of([column.unique().tolist() for column in every], decimal, None)
    columns = {
        j: values.Cells(name, every[j], lambda row: rows[row][0], is_text=True).typed(marks, log)
        for j, name in used.items()
        if body.names[j] or (every[j] != "").any()
    }
    return columns, marks.usual


def _rows(source: Source, sheet: str | int | None) -> grid.Rows:
    old = source.head(4) == OLD_EXCEL
    require("xlrd" if old else "openpyxl", "excel")
    with source.open() as stream:
        content = stream.read()
    if not old:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(part.file_size for part in archive.infolist())
        require_memory(size / 8, "Reading it", "Save the table as CSV or Parquet.")
    sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)
    names = list(sheets)
    if sheet is None:
        names = [name for name in names if sheets[name].size] or names
        names = [name for name in names if min(sheets[name].shape) > 1] or names
    chosen = one_of(names, sheet, "sheets hold a table")
    rows = sheets[chosen].to_numpy().tolist()
    if not old and _has_formulas_or_merges(content):
        _refuse_unreadable_cells(content, chosen, rows)
    return list(enumerate(rows, 1))


def _has_formulas_or_merges(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"[<:](f[ >/]|mergeCell )", part) for part in parts)


def _refuse_unreadable_cells(content: bytes, sheet: str, rows: list[list[Any]]) -> None:
    """Formulas that were never computed, and merged data cells, would both read as missing."""
    import openpyxl

    workbook = openpyxl.load_workbook(io.BytesIO(content))
    computed = None
    # A formatted empty cell may lie far beyond the table, so only its edge is looked at too.
    width = max(map(len, rows), default=0)
    table = workbook[sheet].iter_rows(max_row=len(rows) + 1, max_col=width + 1)
    for cell in (cell for row in table for cell in row if cell.data_type == "f"):
        computed = computed or openpyxl.load_workbook(io.BytesIO(content), data_only=True)[sheet]
        if computed[cell.coordinate].value is None and computed[cell.coordinate].data_type == "n":
            raise IvqteError(
                f"Cell {cell.coordinate} holds a formula with no stored result. Open the workbook "
                "in a spreadsheet program and save it again."
            )
    for merged in workbook[sheet].merged_cells.ranges:
        covered = rows[merged.min_row - 1 : merged.max_row]
        if len(covered) > 1 and all(map(grid.filled, covered)):
            raise IvqteError(f"The cells {merged} are merged across rows. Unmerge and fill them.")
