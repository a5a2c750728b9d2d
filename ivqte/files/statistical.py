"""The files of Stata, SPSS and SAS, with their labels."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.errors import IvqteError
from ivqte.files import apart, labels
from ivqte.files import encoding as encodings
from ivqte.files.labels import Codes, Wanted
from ivqte.files.source import Source, require

_UNICODE_STATA = 118


def assembled(
    frame: pd.DataFrame,
    every: list[str],
    codes: Mapping[str, Codes],
    titles: Mapping[str, str | None],
    log: Log,
    blank_is_missing: bool = True,
) -> pd.DataFrame:
    columns, numbered = {}, {}
    for name, column in frame.reset_index(drop=True).items():
        if column.dtype.kind in "iuf" and codes.get(name):
            numbered[name] = {float(c): str(text) for c, text in codes[name].items() if _is_code(c)}
            column = labels.labelled(name, column, numbered[name], log)
        elif blank_is_missing and pd.api.types.is_string_dtype(column.dtype):
            column = column.mask(column == "")
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "if":
            # One-byte integers would overflow in the user's own arithmetic.
            column = column.astype(np.int64 if column.dtype.kind == "i" else float)
        columns[name] = column
    return labels.framed(columns, every, numbered, titles)


def _is_code(code: Any) -> bool:
    """Labels of tagged missing values are not."""
    return not isinstance(code, str) and code == code


def _stata_reader(path: Path) -> Any:
    from pandas.io.stata import StataReader

    class Reader(StataReader):  # type: ignore[misc]
        def _insert_strls(self, data: pd.DataFrame) -> pd.DataFrame:
            """In format 119, R's haven refers to long strings as format 118 does."""
            try:
                return super()._insert_strls(data.copy(deep=False))
            except KeyError:
                texts: dict[str, str] = vars(self)["GSO"]
                self.GSO = {str(int(k) % 2**24 + (int(k) >> 24 << 16)): t for k, t in texts.items()}
                return super()._insert_strls(data)

    return Reader(path, convert_categoricals=False)


def stata(source: Source, wanted: Wanted, log: Log, encoding: str | None = None) -> pd.DataFrame:
    with source.unpacked() as path, _stata_reader(path) as reader:
        titles = reader.variable_labels()
        # Pandas has no public way to the format, the size or each column's set of labels.
        version, size = reader._format_version, reader._nobs
        sets = dict(zip(titles, reader._lbllist, strict=True))
        if size * len(titles) > path.stat().st_size:
            raise IvqteError("It is shorter than its header says, so it is damaged. Save it again.")
        mend = _mender(version, encoding)
        every = [mend(name) for name in titles]
        chosen = set(wanted(every))
        used = [name for name, own in zip(titles, every, strict=True) if own in chosen]
        require_memory(size * len(used), f"Reading {source.path.name}", "Save fewer columns.")
        frame = reader.read(columns=used if len(used) < len(titles) else None)
        books = reader.value_labels()
    words = [
        *titles,
        *(titles[n] for n in used),
        *(t for n in used for t in books.get(sets[n], {}).values()),
    ]
    texts = [name for name in used if pd.api.types.is_string_dtype(frame[name].dtype)]
    if version < _UNICODE_STATA:
        distinct = {name: frame[name].unique().tolist() for name in texts}
        mend = _mender(
            version, encoding, [*words, *(t for own in distinct.values() for t in own)], log
        )
        for name, own in distinct.items():
            if not all(map(str.isascii, own)):
                frame[name] = frame[name].map({text: mend(text) for text in own})
    elif encoding is not None:
        raise IvqteError(
            "Stata 14 and later write UTF-8, so encoding= would be ignored. Remove it."
        )
    codes = {
        mend(name): {code: mend(text) for code, text in books.get(sets[name], {}).items()}
        for name in used
    }
    titles = {mend(name): mend(titles[name]) for name in used}
    return assembled(frame.rename(columns=mend), every, codes, titles, log)


def _mender(
    version: int, encoding: str | None, seen: list[str] | None = None, log: Log | None = None
) -> Callable[[str], str]:
    """Before Stata 14 a file did not say its encoding, and pandas takes it for Latin-1."""
    if version >= _UNICODE_STATA:
        return str
    content = "\n".join(text for text in seen or () if not text.isascii()).encode("latin-1")
    if encoding is None and log and content.decode(errors="ignore").encode() != content:
        encoding = encodings.code_page(content)
        near = content[:40].decode(encoding, errors="replace").split("\n")[0]
        (log.note if encoding == "cp1252" else log.doubt)(
            "file", f"The file does not say its encoding, and was read as {encoding} ({near!r})."
        )

    def mend(text: str) -> str:
        try:
            return text.encode("latin-1").decode(encoding or "utf-8")
        except UnicodeDecodeError:
            return text.encode("latin-1").decode(encoding or "cp1252", errors="replace")
        except LookupError:
            raise IvqteError(f'encoding={encoding!r} is not known. Try "cp1252".') from None

    return mend


def spss_or_sas(
    source: Source, wanted: Wanted, log: Log, encoding: str | None = None
) -> pd.DataFrame:
    """Values that SPSS declares to be missing are missing."""
    require("pyreadstat", source.kind.lower())
    reader = "read_" + {".zsav": "sav", ".xpt": "xport"}.get(source.suffix, source.suffix[1:])
    options = {"encoding": encoding} if encoding else {}
    catalogues = [source.path.with_suffix(".sas7bcat"), source.path.with_name("formats.sas7bcat")]
    with source.unpacked() as path, apart.library("pyreadstat") as call:
        every = list(call(reader, path, metadataonly=True, **options)[1].column_names)
        frame, about = call(reader, path, usecols=list(wanted(every)), **options)
        codes = about.variable_value_labels
        if source.suffix == ".sas7bdat" and (found := next(filter(Path.is_file, catalogues), None)):
            books = call("read_sas7bcat", found, **options)[1].value_labels
            codes = {name: books.get(book, {}) for name, book in about.variable_to_label.items()}
    return assembled(frame, every, codes, about.column_names_to_labels, log)
