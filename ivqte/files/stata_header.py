"""What a Stata file says of itself and pandas does not pass on. Stata's `help dta` has the layout."""

import struct
from dataclasses import dataclass
from typing import IO

_TAGGED = 117  # from this format on, the parts stand between tags
UNICODE = 118


@dataclass(frozen=True)
class Header:
    version: int
    rows: int
    formats: list[str]  # each column's display format, such as %td
    label_sets: list[bytes]  # the name of each column's set of value labels


def read(stream: IO[bytes]) -> Header:
    first = stream.read(1)
    version, columns, rows = _tagged(stream) if first == b"<" else _early(stream, first[0])
    formats = _texts(stream, columns, _width(version, {118: 57, 114: 49, 105: 12, 0: 7}))
    if version >= _TAGGED:
        stream.read(len("</formats><value_label_names>"))
    sets = _texts(stream, columns, _width(version, {118: 129, 109: 33, 0: 9}))
    return Header(version, rows, [shown.decode("latin-1") for shown in formats], sets)


def with_long_strings_mended(content: bytes) -> bytes:
    """In format 119 a row refers to a long string by its column in 3 bytes and its row in 5. R's haven
    takes 2 and 6, as format 118 does. This gives each string the key by which haven asks for it."""
    mended = bytearray(content)
    offsets = struct.unpack_from("<14Q", content, content.index(b"<map>") + len("<map>"))
    at = offsets[10] + len("<strls>")
    while content[at : at + 3] == b"GSO":
        column, row, _, length = struct.unpack_from("<IQBI", content, at + 3)
        struct.pack_into("<IQ", mended, at + 3, *divmod(column + (row << 16), 2**24)[::-1])
        at += 3 + struct.calcsize("<IQBI") + length
    return bytes(mended)


def _width(version: int, since: dict[int, int]) -> int:
    """A field's bytes in this format. `since` has each width under the first format that used it."""
    return next(width for first, width in since.items() if version >= first)


def _number(stream: IO[bytes], code: str, after: str = "") -> int:
    stream.read(len(after))
    return int(struct.unpack(code, stream.read(struct.calcsize(code)))[0])


def _texts(stream: IO[bytes], count: int, width: int) -> list[bytes]:
    content = stream.read(count * width)
    return [content[at : at + width].partition(b"\0")[0] for at in range(0, len(content), width)]


def _tagged(stream: IO[bytes]) -> tuple[int, int, int]:
    """The format, the columns and the rows, with the stream left at the display formats."""
    version = int(stream.read(len("stata_dta><header><release>") + 3)[-3:])
    order = ">" if stream.read(len("</release><byteorder>") + 3).endswith(b"MSF") else "<"
    columns = _number(stream, order + ("I" if version > UNICODE else "H"), "</byteorder><K>")
    rows = _number(stream, order + ("Q" if version >= UNICODE else "I"), "</K><N>")
    stream.read(_number(stream, order + ("H" if version >= UNICODE else "B"), "</N><label>"))
    stream.read(_number(stream, "B", "</label><timestamp>") + len("</timestamp></header><map>"))
    places = [_number(stream, order + "Q") for _ in range(6)]
    stream.seek(places[5] + len("<formats>"))
    return version, columns, rows


def _early(stream: IO[bytes], version: int) -> tuple[int, int, int]:
    """The same for the formats before the tags."""
    order = ">" if stream.read(3)[0] == 1 else "<"
    columns = _number(stream, order + "H")
    rows = _number(stream, order + ("I" if version > 102 else "H"))
    stream.read(_width(version, {108: 81, 104: 32, 0: 30}))  # the data set's label
    stream.read(_width(version, {105: 18, 0: 0}))  # the time stamp
    name = _width(version, {109: 33, 0: 9})
    stream.read(columns * (1 + name) + 2 * (columns + 1))  # types, names and the sort order
    return version, columns, rows
