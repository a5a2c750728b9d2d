"""Choose a reader by the file's kind."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ivqte.base import arguments, guesses
from ivqte.base.findings import Log, logged
from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError, choice
from ivqte.files import arrow, delimited, r_data, sheets, spss_sas, stata, writing
from ivqte.files.labels import Wanted
from ivqte.files.source import locate


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    **unknown: Any,
) -> pd.DataFrame:
    """Read a text, Stata, Excel, Parquet, Feather, SPSS, SAS or R file, compressed or not.

    The encoding, separator, decimal mark and header row are detected. A title above the header
    and empty rows are skipped, and Stata's "." and R's NA are missing values. Where the file is
    ambiguous, an error or a warning says why and names the keyword that settles it.

    A column whose every value has a label becomes a category of the labels. The codes, and the
    variables' own labels, are kept in the frame's `attrs`, where formulas and tables find them.

    Parameters
    ----------
    encoding, sep, decimal
        For example "cp1252", ";" and ",".
    header
        The number of the line or row that holds the column names, counting from 1.
    sheet
        A workbook's sheet or an R file's data frame, by its name or its place from 0. It is needed
        when there are several.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wages.csv")
    ...     _ = path.write_text("Survey of 2020\\n\\nwage;union\\n12,5;1\\nNA;0\\n")
    ...     read_data(path).to_dict("list")
    {'wage': [12.5, nan], 'union': [1, 0]}
    """
    guesses.refuse_keywords(read_data, unknown)
    if not isinstance(path, str | os.PathLike):
        raise IvqteError(f"read_data() takes the path of a file, not a {type(path).__name__}.")
    with logged() as log:
        return read(
            path, list, log, encoding=encoding, sep=sep, decimal=decimal, header=header, sheet=sheet
        )


def read(path: str | os.PathLike[str], wanted: Wanted, log: Log, **options: Any) -> pd.DataFrame:
    given = {name: value for name, value in options.items() if value is not None}
    if "decimal" in given:
        choice("decimal", given["decimal"], (".", ","))
    if "header" in given:
        given["header"] = arguments.whole_number("header", given["header"], 1)
    source = locate(Path(path).expanduser())
    writing.protect(source.path)
    name, kind, reader = source.path.name, source.kind, _READERS[source.kind]
    for option in given.keys() - inspect.signature(reader).parameters.keys():
        raise IvqteError(f"{name} is read as {kind}, which would ignore {option}=. Remove it.")
    try:
        with silenced():
            return reader(source, wanted, log, **given)
    except IvqteError as error:
        error.args = (f"{name}: {error}",)
        raise
    except MemoryError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise IvqteError(
            f"{name} cannot be read as {kind} ({type(error).__name__}: {error}). It may be "
            "damaged, protected by a password, or of another kind: save it again."
        ) from error


_READERS: dict[str, Callable[..., pd.DataFrame]] = {
    "text": delimited.read,
    "Excel": sheets.read,
    "Stata": stata.read,
    "SPSS": spss_sas.read,
    "SAS": spss_sas.read,
    "R": r_data.read,
    "Parquet": arrow.read,
    "Feather": arrow.read,
}
