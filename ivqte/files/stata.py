"""Stata's files, by pandas."""

import codecs
import io
import mmap
import re
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

import pandas as pd

from ivqte.base.findings import Log, quoted
from ivqte.base.limits import require_memory
from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError
from ivqte.files import dates, labels, stata_header
from ivqte.files import encoding as encodings
from ivqte.files.labels import Codes, Wanted
from ivqte.files.source import Source
from ivqte.files.stata_header import UNICODE, Header

_DATE_FORMAT = re.compile(r"%-?t?(d)|%-?t([cwmqhy])")  # the letter is the unit of time
_RAW = {"convert_dates": False, "convert_categoricals": False}  # both are converted here


def read(source: Source, wanted: Wanted, log: Log, encoding: str | None = None) -> pd.DataFrame:
    encoding = encoding and encodings.checked(encoding)
    header = _checked_header(source)
    with (
        source.unpacked() as path,
        silenced() as caught,
        pd.read_stata(path, iterator=True, **_RAW) as reader,
    ):
        titles = reader.variable_labels()
        # The caller knows the columns by their decoded names.
        every = list(map(_decoder(_misread(titles, header, path, caught), encoding), titles))
        chosen = set(wanted(every))
        used = [name for name, decoded in zip(titles, every, strict=True) if decoded in chosen]
        require_memory(header.rows * len(used), "Reading it", "Save fewer columns.")
        try:
            frame = reader.read(columns=used if len(used) < len(titles) else None)
        except KeyError:  # haven refers to its long strings in another way
            mended = io.BytesIO(stata_header.with_long_strings_mended(path.read_bytes()))
            frame = pd.read_stata(mended, columns=used, **_RAW)
        codes = _value_labels(reader.value_labels(), titles, header)
        texts = {n: frame[n].unique().tolist() for n in used if frame[n].dtype.kind == "O"}
        words = [*titles, *(titles[n] for n in used), *(t for n in used for t in codes[n].values())]
        misread = _misread(chain(words, *texts.values()), header, path, caught)
    decode = _decoder(misread, encoding or _guessed(misread, log))
    if encoding and header.version >= UNICODE and UnicodeWarning not in caught:
        raise IvqteError("Its text is all UTF-8, so encoding= would be ignored. Remove it.")
    for name, distinct in texts.items():
        if not misread.keys().isdisjoint(distinct):
            frame[name] = frame[name].map({text: decode(text) for text in distinct})
    units = {}
    for name, shown in zip(titles, header.formats, strict=True):
        if name in frame and name not in texts and (unit := _DATE_FORMAT.match(shown)):
            units[decode(name)] = letter = unit[1] or unit[2]
            frame[name] = labels.dated(name, frame[name], dates.from_stata, letter, log)
    return labels.assembled(
        frame.rename(columns=decode),
        list(map(decode, titles)),
        {decode(n): {code: decode(text) for code, text in codes[n].items()} for n in used},
        {decode(name): decode(titles[name]) for name in used},
        log,
        units={name: unit for name, unit in units.items() if unit in dates.PERIODS},
    )


def _checked_header(source: Source) -> Header:
    with source.open() as stream:
        header = stata_header.read(stream)
    # Each cell takes a byte at least. A packed file's size is only an estimate, and gets room.
    if header.rows * len(header.formats) > source.size * (10 if source.is_packed else 1):
        raise IvqteError("It is shorter than its header says, so it is damaged. Save it again.")
    require_memory(source.size / 8, "Reading it", "Save fewer rows or columns.")
    return header


def _value_labels(sets: dict[str, Codes], names: Iterable[str], header: Header) -> dict[str, Codes]:
    """Each column's value labels. Pandas gives them by the name of their set, in either encoding."""
    return {
        name: sets.get(key.decode(errors="replace"), sets.get(key.decode("latin-1"), {}))
        for name, key in zip(names, header.label_sets, strict=True)
    }


def _misread(
    texts: Iterable[str], header: Header, path: Path, caught: list[type]
) -> dict[str, bytes]:
    """The bytes of the texts that pandas took for Latin-1. It does so for all of them before Stata 14,
    whose files do not say their encoding, and later for those that are not UTF-8."""
    if header.version >= UNICODE and UnicodeWarning not in caught:
        return {}
    as_bytes = {t: t.encode("latin-1") for t in texts if not t.isascii() and max(t) <= "\xff"}
    if header.version < UNICODE:
        return as_bytes
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return {text: raw for text, raw in as_bytes.items() if content.find(text.encode()) < 0}


def _guessed(misread: dict[str, bytes], log: Log) -> str | None:
    """The encoding of those texts, or None for UTF-8."""
    content = b"\n".join(misread.values())
    if content.decode(errors="ignore").encode() == content:
        return None
    encoding = encodings.code_page(content)
    near = content[:40].decode(encoding, errors="replace").split("\n")[0]
    text = f"The file does not say its encoding, and was read as {encoding} ({quoted(repr(near))})."
    if codecs.lookup(encoding).name == "cp1252":
        log.note("file", text)
    else:
        log.warn("file", text, "If that is wrong, pass read_data(..., encoding=).")
    return encoding


def _decoder(misread: dict[str, bytes], encoding: str | None) -> Callable[[str], str]:
    """A function that decodes anew each text that pandas misread, and leaves the others."""

    def decode(text: str) -> str:
        try:
            return misread[text].decode(encoding or "utf-8") if text in misread else text
        except UnicodeDecodeError:
            return misread[text].decode(encoding or "cp1252", errors="replace")

    return decode
