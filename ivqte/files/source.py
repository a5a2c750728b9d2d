"""Find a file, tell its kind, and open it whether or not it is compressed."""

import bz2
import gzip
import importlib.util
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

from ivqte.errors import IvqteError, listing, suggest

_UNPACK: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SUFFIXES = {
    "text": ".csv .tsv .tab .txt .dat",
    "Stata": ".dta",
    "Excel": ".xlsx .xlsm .xls",
    "Parquet": ".parquet .pq",
    "Feather": ".feather .arrow .arrows .ipc",
    "SPSS": ".sav .zsav .por",
    "SAS": ".sas7bdat .xpt",
    "R": ".rds .rdata .rda",
}
_KINDS = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
ARROW_FILE, OLD_FEATHER = b"ARROW1\0\0", b"FEA1"
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    OLD_EXCEL: "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    ARROW_FILE: "Feather",
    OLD_FEATHER: "Feather",
}
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": partial(zlib.decompressobj, wbits=31),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ": lzma.LZMADecompressor,
}
_PACKED_SAMPLE, _UNPACKED_SAMPLE = 2**18, 2**26  # bytes: either is enough to tell their ratio


@dataclass(frozen=True)
class Source:
    path: Path
    member: str | None  # of a zip archive
    suffix: str  # of what is inside any compression
    kind: str = ""

    @property
    def is_packed(self) -> bool:
        return bool(self.member) or self.path.suffix.lower() in _UNPACK

    @cached_property
    def size(self) -> float:
        """About how many bytes it has once unpacked."""
        if self.member:
            with zipfile.ZipFile(self.path) as archive:
                return archive.getinfo(self.member).file_size
        return unpacked_size(self.path) if self.is_packed else self.path.stat().st_size

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.member:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
                yield stream
        else:
            with _UNPACK.get(self.path.suffix.lower(), open)(self.path, "rb") as stream:
                yield stream

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """A path for a library that must seek."""
        if not self.is_packed:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder, self.open() as stream:
            with (path := Path(folder, "data" + self.suffix)).open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path


def unpacked_size(path: Path) -> float:
    """The file's size, times how much its beginning grows when it is decompressed."""
    with path.open("rb") as file:
        sample, size = file.read(2**20), path.stat().st_size
    for unpack in (make() for mark, make in _DECOMPRESSORS.items() if sample.startswith(mark)):
        taken = made = 0
        while taken < len(sample) and not unpack.eof and made < _UNPACKED_SAMPLE:
            piece = sample[taken : taken + 64]  # small, as a few bytes can stand for megabytes
            taken, made = taken + len(piece), made + len(unpack.decompress(piece, _UNPACKED_SAMPLE))
            if taken >= _PACKED_SAMPLE and made > taken:
                break
        return max(size, size * made / taken)
    return size


def locate(path: Path) -> Source:
    """The file's kind is told from its first bytes, and failing that from its suffix."""
    named_parquet = _KINDS.get(path.suffix.lower()) == "Parquet"
    if path.is_dir() and (named_parquet or any(path.rglob("*.parquet"))):
        return Source(path, None, ".parquet", "Parquet")
    if not path.is_file():
        beside = path.parent.iterdir() if path.parent.is_dir() else ()
        near = [other.name for other in beside if other.is_file()]
        hint = suggest(path.name, near) if near else "Check the path."
        raise IvqteError(f"There is no file {str(path)!r}. {hint}")
    try:
        member = _only_member(path) if path.suffix.lower() == ".zip" else None
        inner = Path(member or (path.stem if path.suffix.lower() in _UNPACK else path))
        head = Source(path, member, inner.suffix).head(16)
    except IvqteError:
        raise
    except Exception as error:  # each kind of archive has its own errors
        raise IvqteError(
            f"{path.name} cannot be opened ({error}). It may be damaged or protected by a "
            "password: unpack it, or save it again."
        ) from error
    if not head:
        raise IvqteError(f"{path.name} is empty. Save it again.")
    signed = (kind for mark, kind in _SIGNATURES.items() if head.startswith(mark))
    if (kind := next(signed, _KINDS.get(inner.suffix.lower()))) is None:
        raise IvqteError(
            f"The kind of {path.name!r} is not known. Save it as one of {listing(_KINDS, 30)}."
        )
    return Source(path, member, inner.suffix.lower(), kind)


def _only_member(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if len(members) != 1:
        raise IvqteError(f"{path.name} holds {len(members)} files. Unpack the one you need.")
    return members[0]


def require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise IvqteError(
            f'This kind of file needs {module}. Install the extra "{extra}" or "all", or run: '
            f"pip install {module}"
        )


def one_of(names: list[str], sheet: str | int | None, several: str) -> str:
    """The table that `sheet=` names, or counts from 0, among those of one file."""
    if sheet is None and len(names) > 1:
        raise IvqteError(
            f"Several {several}: {listing(map(repr, names))}. Choose one with read_data(..., sheet=)."
        )
    if str(sheet) in names and isinstance(sheet, str):
        return sheet
    place = "0" if sheet is None else str(sheet)
    if not (place.isdecimal() and int(place) < len(names)):
        raise IvqteError(f"There is no sheet {sheet!r}. {suggest(sheet, names)}")
    return names[int(place)]
