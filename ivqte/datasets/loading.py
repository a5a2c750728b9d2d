"""Find, fetch and read the data sets."""

import hashlib
import os
import textwrap
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ivqte.base.quiet import silenced
from ivqte.datasets.catalogue import CATALOGUE, JOBCORPS_COLUMNS, Entry
from ivqte.errors import IvqteError, listing, suggest
from ivqte.files.labels import VARIABLES
from ivqte.files.reading import read_data

FOLDER_VARIABLE = "IVQTE_DATA"
_PAUSES = (0.5, 2.0)  # seconds before the second and the third try of a download
_HERE = Path(__file__).parent
_SHIPPED = (_HERE / "files", _HERE.parents[1] / "data")  # in a wheel; in a checkout


def names() -> list[str]:
    """The names that `load` takes. The first four ship with the package.

    >>> datasets.names()[:4]
    ['k401k', 'card', 'nsw', 'cps']
    """
    return list(CATALOGUE)


def describe(name: str) -> str:
    """A data set's content, collector, citation, terms of use and columns.

    >>> print(datasets.describe("nsw").splitlines()[1])
    Collected by: Manpower Demonstration Research Corporation
    """
    entry = _entry(name)
    parts = {
        name: entry.about,
        "Collected by": entry.collector,
        "Cite": entry.citation,
        "Terms of use": entry.terms,
        "Columns": entry.columns,
    }
    lines = (f"{key}: {text}" for key, text in parts.items())
    return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def load(name: str) -> pd.DataFrame:
    """A data set as a pandas frame, under its source's column names.

    One that is not shipped is looked for in the folder named by the environment variable
    IVQTE_DATA, then in the user's cache, and is otherwise downloaded there and checked.

    >>> datasets.load("k401k").shape
    (9275, 11)
    """
    entry = _entry(name)
    if entry.shipped:
        path = next(folder / entry.file for folder in _SHIPPED if (folder / entry.file).exists())
        return pd.read_csv(path)
    path = _locate(name, entry)
    if name == "jobcorps":
        return _job_corps(path)
    frame = read_data(path).drop(columns=["recid", "bdate", "radate"], errors="ignore")
    frame.attrs.pop(VARIABLES, None)  # the file's are cut off in mid-word
    return frame


def _entry(name: str) -> Entry:
    if not isinstance(name, str) or name not in CATALOGUE:
        raise IvqteError(f"There is no data set {name!r}. {suggest(name, CATALOGUE)}")
    return CATALOGUE[name]


def _pooch() -> Any:
    with silenced():  # in a notebook, its progress bar complains on import
        import pooch
    return pooch


def cache_folder() -> Path:
    return Path(_pooch().os_cache("ivqte"))


def _locate(name: str, entry: Entry) -> Path:
    folder = os.environ.get(FOLDER_VARIABLE)
    if folder and (path := Path(folder).expanduser() / entry.file).is_file():
        if entry.sha256 not in (None, hashlib.sha256(path.read_bytes()).hexdigest()):
            raise IvqteError(
                f"{path} is not the file that {name!r} names: its SHA-256 differs. Replace it "
                f"with {entry.url}, or read your own version with read_data()."
            )
        return path
    cached = cache_folder() / entry.file
    where = (
        f"in {cached.parent}, or in a folder named by the environment variable {FOLDER_VARIABLE}"
    )
    if entry.url is None:
        if cached.is_file():
            return cached
        raise IvqteError(
            f"The data set {name!r} has no download. Put {entry.file}, with the columns "
            f"{listing(JOBCORPS_COLUMNS)}, {where}. datasets.describe({name!r}) gives the source."
        )
    try:
        return _download(entry, cached.parent)
    except (OSError, ValueError) as error:
        cause = "its SHA-256 differs" if "SHA256" in str(error) else type(error).__name__
        raise IvqteError(
            f"The data set {name!r} could not be downloaded ({cause}). Fetch {entry.url} and put "
            f"it as {entry.file} {where}."
        ) from error


def _download(entry: Entry, folder: Path) -> Path:
    """A server that is busy or drops the line is asked again."""
    retrieve = partial(_pooch().retrieve, entry.url, f"sha256:{entry.sha256}", entry.file, folder)
    for pause in _PAUSES:
        try:
            return Path(retrieve())
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            # Only the server's own faults (5xx) and "too many requests" (429) are temporary.
            if not hasattr(error, "request") or (status and status < 500 and status != 429):
                raise
            time.sleep(pause)
    return Path(retrieve())


def _job_corps(path: Path) -> pd.DataFrame:
    frame = read_data(path)
    if absent := [name for name in JOBCORPS_COLUMNS if name not in frame.columns]:
        raise IvqteError(f"{path} lacks the columns {listing(absent)}. Export them too.")
    return frame.assign(hs_ged=frame["hs_ged"].where(frame["hs_ged"] != 999))
