"""The body of a text file as the parser sees it: rows of one width, and nothing else.

The parser fills a short row and, when it skips columns, passes a long one. So each piece of the
file is first checked. One that is plainly regular goes on as it is, and any other row by row.
"""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ivqte.files import encoding
from ivqte.files.dialect import Dialect, records, trimmed

_FOOTER = 1024  # the fewest bytes at the end of a file that are searched for notes and totals
_NEWLINE, _RETURN, _QUOTE, _HASH, _ZERO = b'\n\r"#0'


class RowValidator:
    """A file object for `read_csv`, which gives only the rows of data."""

    def __init__(self, pieces: Iterator[bytes], dialect: Dialect) -> None:
        self.body, self._dialect = dialect.body.afresh(), dialect
        self.sep = dialect.sep if dialect.sep.isascii() and dialect.sep != " " else "\t"
        self._lines: list[Sequence[int]] = []
        self._parts, self.zero_led = self._checked(pieces), set[int]()

    def read(self, _size: int = -1) -> bytes:
        piece = next(filter(None, self._parts), b"")
        self.zero_led |= led_by_zero(piece, self.sep, self._dialect)
        return piece

    def __iter__(self) -> Iterator[bytes]:  # which pandas asks of a file
        return self._parts

    def line_of(self, row: int) -> int:
        return next(itertools.islice(itertools.chain(*self._lines), row, None))

    def _checked(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        dialect, done, waiting = self._dialect, 0, bytearray()
        for piece, last in _with_short_ends(pieces):
            if waiting and not last and b'"' not in piece:  # the quoted cell goes on
                waiting += piece
                continue
            piece, waiting = bytes(waiting) + piece, bytearray()
            inside = done >= dialect.line and not last and self.sep == dialect.sep
            if inside and (count := regular_rows(piece, self.sep.encode(), dialect.names)):
                self._lines.append(range(done + 1, done + count + 1))
                done += count
                yield piece
                continue
            text = trimmed(piece.decode(), first=not done, last=last)
            rows = list(records(text, dialect.sep, done, last=last))
            end = rows[-1][0] if rows else done
            if not last:  # a quoted cell may go on in the next piece
                waiting = bytearray().join(piece.splitlines(keepends=True)[end - done :])
            rows, done = [row for row in rows if row[0] > dialect.line], end
            rows = self.body.kept(self.body.without_footer(rows) if last else rows)
            self._lines.append([line for line, _ in rows])
            writer = csv.writer(out := io.StringIO(), delimiter=self.sep)
            writer.writerows(row for _, row in rows)
            yield out.getvalue().encode()


def _with_short_ends(pieces: Iterator[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Each piece and whether it is the last. The first and the last are always read row by row, so
    they are short, though the last must hold all the notes under the table."""
    edge, first = encoding.PIECE // 16, next(pieces, b"")
    cut = first.find(b"\n", edge) + 1
    pending = [first[:cut], first[cut:]]
    for piece in pieces:
        yield pending.pop(0), False
        pending.append(piece)
    if len(pending[1]) > max(edge, _FOOTER):
        yield pending.pop(0), False
    rest = b"".join(pending)
    cut = rest.rfind(b"\n", 0, max(0, len(rest) - max(edge, _FOOTER))) + 1
    yield from ((rest[:cut], False), (rest[cut:], True))


def regular_rows(piece: bytes, sep: bytes, names: list[str]) -> int:
    """The number of lines, if each is one full row that is no comment and no header, and else 0."""
    codes, gaps = np.frombuffer(piece, np.uint8), len(names) - 1
    ends, cuts = np.flatnonzero(codes == _NEWLINE), np.flatnonzero(codes == sep[0])
    if not piece.endswith(b"\n") or b"\0" in piece or not gaps:
        return 0
    if b"\r" in piece and np.any(codes[np.flatnonzero(codes == _RETURN) + 1] != _NEWLINE):
        return 0
    if b'"' in piece:
        quotes = np.flatnonzero(codes == _QUOTE)
        # Quotes must wrap whole cells, close on their own line, and leave enough separators outside.
        outside = np.append(codes[quotes[::2] - 1], codes[quotes[1::2] + 1])
        if not np.isin(outside, [sep[0], _NEWLINE, _RETURN, _QUOTE]).all():
            return 0
        if (np.searchsorted(quotes, ends) % 2).any():
            return 0
        if len(cuts) > gaps * len(ends):
            cuts = cuts[np.searchsorted(quotes, cuts) % 2 == 0]
        elif (np.diff(np.searchsorted(cuts, quotes))[::2] > 0).any():
            return 0
    if len(cuts) != gaps * len(ends):
        return 0
    starts = np.append(0, ends[:-1] + 1)
    if (cuts[::gaps] < starts).any() or (cuts[gaps - 1 :: gaps] > ends).any():
        return 0
    blank = [sep[0], _QUOTE, ord(" "), _RETURN]
    may_be_empty = np.isin(codes[starts], blank) & np.isin(codes[ends - 1], blank)
    may_be_empty &= np.isin(codes[starts + 1], [*blank, _NEWLINE])
    if may_be_empty.any() or (codes[starts] == _HASH).any():
        return 0
    return 0 if _has_header(piece, names) else len(ends)


def _has_header(piece: bytes, names: list[str]) -> bool:
    """Whether a line has the first word of every name. The longest rules most pieces out soonest."""
    words = [name.split(" ")[0].encode() for name in sorted(names, key=len, reverse=True)]
    if not all(word in piece for word in words):
        return False
    return any(words[0] in line and all(w in line for w in words) for line in piece.splitlines())


def led_by_zero(piece: bytes, sep: str, dialect: Dialect) -> set[int]:
    """The columns of whole numbers in which some cell starts as 007 does, which the parser hides."""
    if not dialect.digit_columns:
        return set()
    codes = np.frombuffer(b"\n" + piece, np.uint8)
    before, is_leading = codes[:-2], (codes[1:-1] == _ZERO) & (codes[2:] - _ZERO < 10)
    is_leading &= (before == ord(sep)) | (before <= _QUOTE)  # or a line's start, a space or a quote
    if not is_leading.any():
        return set()
    cuts, ends = np.flatnonzero(codes == ord(sep)), np.flatnonzero(codes == _NEWLINE)
    if len(cuts) != (len(dialect.names) - 1) * (len(ends) - piece.endswith(b"\n")):
        return dialect.digit_columns  # quotes hide the columns' places
    zeros = np.flatnonzero(is_leading) + 1
    line_starts = ends[np.searchsorted(ends, zeros) - 1]
    places = np.searchsorted(cuts, zeros) - np.searchsorted(cuts, line_starts)
    return dialect.digit_columns.intersection(np.unique(places).tolist())


def scanned(path: Path, dialect: Dialect, rows: int, *, count_cells: bool) -> set[int] | None:
    """The columns that are `led_by_zero`, if the body has as many lines as `rows`. With
    `count_cells`, and given that no line is too long, none may be short."""
    lines, cuts, zero_led = 0, 0, set[int]()
    with path.open("rb") as stream:
        if any(b"\r" in stream.readline().rstrip(b"\r\n") for _ in range(dialect.line)):
            return None
        while piece := stream.read(encoding.PIECE) + stream.readline():
            if b"\0" in piece or (b'"' in piece and (count_cells or b' "' in piece)):
                return None
            codes = np.frombuffer(piece, np.uint8)
            lines += int(np.count_nonzero(codes == _NEWLINE)) + (not piece.endswith(b"\n"))
            cuts += int(np.count_nonzero(codes == ord(dialect.sep))) if count_cells else 0
            zero_led |= led_by_zero(piece, dialect.sep, dialect)
    has_short_row = count_cells and cuts != rows * (len(dialect.names) - 1)
    return None if lines != rows or has_short_row else zero_led
