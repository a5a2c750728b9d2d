"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import Any

from ivqte.base.findings import Log
from ivqte.errors import IvqteError
from ivqte.files.grid import Rows

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = "\t;|,"  # among equals the comma is last, as it may be a decimal mark
_SNIFFED_ROWS = 200


def decode(content: bytes, encoding: str | None, log: Log) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None and 5 * content[:200].count(0) > len(content[:200]):
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise IvqteError(f'encoding={encoding!r} is not known. Try "utf-8" or "cp1252".') from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise IvqteError(
                f"Line {line} is not valid {encoding}. Pass another encoding=."
            ) from None
        start = error.start
    guess = _code_page(content)
    near = content[max(0, start - 12) : start + 12].decode(guess, errors="replace")
    log.doubt(
        "file",
        f"The file is not UTF-8 and does not say what it is, so it was read as {guess}.",
        f"If line {line} should not contain {near!r}, pass read_data(..., encoding=).",
    )
    return content.decode(guess)


def _code_page(content: bytes) -> str:
    """Lone accents among ASCII letters point to Windows' Western page, which detectors confuse
    with its neighbours. Runs of other bytes point to another script, and they tell those apart."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", content)
    if sum(map(len, runs)) < 1.5 * len(runs) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    best = from_bytes(
        b"\n".join(line for line in content.splitlines() if not line.isascii())
    ).best()
    return "latin-1" if best is None else str(best.encoding)


def rows(content: bytes, encoding: str | None, sep: str | None, log: Log) -> tuple[Rows, str]:
    """The numbered rows, and the separator."""
    text = decode(content, encoding, log).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise IvqteError(
            f"Line {line} holds a NUL character, so the file is damaged or is not text. Save it again."
        )
    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text) if text.startswith("```") else text
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's way to name the separator
        sep, text = sep or hint[1], text[hint.end() :]
    if not (sep is None or (isinstance(sep, str) and len(sep) == 1)):
        raise IvqteError(f'sep={sep!r} must be one character, such as "," or "\\t".')
    sep = sep or _separator(text)
    reader = _reader(text, sep)
    found: Rows = []
    try:
        for row in reader:
            found.append((reader.line_num, row))
    except csv.Error as error:
        line = found[-1][0] + 1 if found else 1
        raise IvqteError(
            f"The quotes from line {line} do not match ({error}). Correct them."
        ) from None
    return found, sep


def _reader(text: str, sep: str, strict: bool = True) -> Any:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    elif '" ' in text:  # padding after a closing quote
        text = re.sub(rf'(?m)(?<=[^"]") +(?={re.escape(sep)}|\r?$)', "", text)
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict
    )


def _separator(text: str) -> str:
    """The one that cuts most rows into the same number of cells. Spaces are a last resort."""
    head = text[:100_000]

    def regularity(sep: str) -> float:
        sample = itertools.islice(filter(None, _reader(head, sep, strict=False)), _SNIFFED_ROWS)
        widths = Counter(map(len, sample))
        several = [count for width, count in widths.items() if width > 1]
        return round(max(several, default=0) / max(1, widths.total()), 1)

    best = max(_SEPARATORS, key=regularity)
    return best if regularity(best) >= 0.5 or regularity(" ") < 0.6 else " "
