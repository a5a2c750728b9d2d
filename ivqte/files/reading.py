"""Choose a reader by the file's kind."""

import bz2
import gzip
import importlib.util
import io
import lzma
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from ivqte.base import arguments
from ivqte.base.findings import Log, logged
from ivqte.base.limits import require_memory
from ivqte.errors import IvqteError, choice, listing, suggest
from ivqte.files import delimited, grid

_UNPACK: dict[str, Any] = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
_KINDS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "excel"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".dta": "stata",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SIGNATURES = {b"PK\x03\x04": "excel", _OLD_EXCEL: "excel", b"PAR1": "parquet", b"<sta": "stata"}
_OPTIONS = {
    "text": "encoding sep decimal header",
    "excel": "sheet decimal header",
    "stata": "",
    "parquet": "",
}


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Excel or Parquet file, compressed or not.

    The encoding, separator, decimal mark and header row are detected. A title above the header
    and empty rows are skipped, and Stata's "." and R's NA are missing values. Where the file is
    ambiguous, an error or a warning says why and names the keyword that settles it.

    Parameters
    ----------
    encoding, sep, decimal
        For example "cp1252", ";" and ",".
    header
        The number of the line or row that holds the column names, counting from 1.
    sheet
        The name of a workbook's sheet. It is needed when several hold a table.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wages.csv")
    ...     _ = path.write_text("Survey of 2020\\n\\nwage;union\\n12,5;1\\nNA;0\\n")
    ...     read_data(path).to_dict("list")
    {'wage': [12.5, nan], 'union': [1, 0]}
    """
    if not isinstance(path, str | os.PathLike):
        raise IvqteError(f"read_data() takes the path of a file, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    decimal = None if decimal is None else choice("decimal", decimal, (".", ","))
    header = None if header is None else arguments.whole_number("header", header, 1)
    content, kind = _content(path)
    given = {"encoding": encoding, "sep": sep, "decimal": decimal, "header": header, "sheet": sheet}
    for name, value in given.items():
        if value is not None and name not in _OPTIONS[kind].split():
            raise IvqteError(
                f"{path.name} is read as {kind}, which would ignore {name}=. Remove it."
            )
    with logged() as log:
        try:
            if kind == "text":
                require_memory(4 * len(content), f"Reading {path.name}", "Save it as Parquet.")
                rows, sep = delimited.rows(content, encoding, sep, log)
                return grid.table(rows, header, decimal, sep, log)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if kind == "excel":
                    return grid.table(_sheet(content, sheet), header, decimal, None, log)
                return _stata(content, log) if kind == "stata" else _parquet(content)
        except IvqteError as error:
            raise IvqteError(f"{path.name}: {error}") from None
        except Exception as error:  # each library has its own errors for a damaged file
            raise IvqteError(
                f"{path.name} cannot be read as {kind} ({type(error).__name__}: {error}). It may be "
                "damaged, protected by a password, or of another kind: save it again."
            ) from error


def _content(path: Path) -> tuple[bytes, str]:
    if not path.is_file():
        near = (
            [p.name for p in path.parent.iterdir() if p.is_file()] if path.parent.is_dir() else []
        )
        hint = suggest(path.name, near) if near else "Check the path."
        raise IvqteError(f"There is no file {str(path)!r}. {hint}")
    try:
        content, name = path.read_bytes(), path
        if unpack := _UNPACK.get(path.suffix.lower()):
            content, name = unpack(content), Path(path.stem)
        elif path.suffix.lower() == ".zip":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [
                    m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m
                ]
                if len(members) != 1:
                    raise IvqteError(
                        f"{path.name} holds {len(members)} files. Unpack the one you need."
                    )
                content, name = archive.read(members[0]), Path(members[0])
    except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise IvqteError(f"{path.name} cannot be opened ({error}). Check the file.") from error
    if not content:
        raise IvqteError(f"{path.name} is empty. Save it again.")
    kind = _SIGNATURES.get(content[:4]) or _KINDS.get(name.suffix.lower())
    if kind is None:
        raise IvqteError(
            f"The kind of {path.name!r} is not known. Save it as one of {listing(_KINDS, 12)}."
        )
    return content, kind


def _require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise IvqteError(
            f'This kind of file needs {module}. Install the extra "{extra}", or run: pip install {module}'
        )


def _parquet(content: bytes) -> pd.DataFrame:
    _require("pyarrow", "parquet")
    frame = pd.read_parquet(io.BytesIO(content))
    return frame.reset_index(drop=not any(frame.index.names))


def _stata(content: bytes, log: Log) -> pd.DataFrame:
    """A column becomes a category only if every value has a label of its own."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        labelled = bool(reader.value_labels())
    for name in frame.select_dtypes("number") if labelled else ():
        try:
            column = pd.read_stata(io.BytesIO(content), columns=[name])[name]
        except ValueError:  # two values share a label
            log.doubt("file", f"{name!r} has repeated value labels, so its numbers were kept.")
            continue
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = [level for level in column.cat.categories if isinstance(level, str)]
            if len(labels) == len(column.cat.categories):
                frame[name] = column
            elif labels:
                log.doubt(
                    "file",
                    f"{name!r} has labels for some values only ({listing(map(repr, labels))}), so "
                    "its numbers were kept.",
                    "If those are codes for missing, replace them.",
                )
    # Stata's one-byte integers would overflow in the user's own arithmetic.
    wide = {"i": "int64", "f": "float64"}
    return frame.astype({c: wide[t.kind] for c, t in frame.dtypes.items() if t.kind in wide})


def _sheet(content: bytes, wanted: str | None) -> grid.Rows:
    old = content.startswith(_OLD_EXCEL)
    _require("xlrd" if old else "openpyxl", "excel")
    sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)
    if wanted is None:
        filled = [name for name, cells in sheets.items() if cells.size] or list(sheets)
        tables = [name for name in filled if min(sheets[name].shape) > 1] or filled
        if len(tables) > 1:
            raise IvqteError(
                f"Several sheets hold a table: {listing(map(repr, tables))}. Choose one with "
                "read_data(..., sheet=)."
            )
        wanted = tables[0]
    if wanted not in sheets:
        raise IvqteError(f"There is no sheet {wanted!r}. {suggest(wanted, sheets)}")
    rows = sheets[wanted].to_numpy().tolist()
    if not old:
        _refuse_unreadable_cells(content, wanted, rows)
    return list(enumerate(rows, 1))


def _refuse_unreadable_cells(content: bytes, sheet: str, rows: list[list[Any]]) -> None:
    """Formulas that were never computed, and merged data cells, would both read as missing."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content))
    computed = None
    for cell in (cell for row in book[sheet].iter_rows() for cell in row if cell.data_type == "f"):
        computed = computed or openpyxl.load_workbook(io.BytesIO(content), data_only=True)[sheet]
        if computed[cell.coordinate].value is None and computed[cell.coordinate].data_type == "n":
            raise IvqteError(
                f"Cell {cell.coordinate} holds a formula with no stored result. Open the workbook "
                "in a spreadsheet program and save it again."
            )
    for merged in book[sheet].merged_cells.ranges:
        covered = rows[merged.min_row - 1 : merged.max_row]
        if len(covered) > 1 and all(sum(cell != "" for cell in row) > 0 for row in covered):
            raise IvqteError(f"The cells {merged} are merged across rows. Unmerge and fill them.")
