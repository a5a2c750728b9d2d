"""Tell a text file's encoding, and pass it on as UTF-8 in pieces of whole lines."""

import codecs
import re
from collections.abc import Generator

from ivqte.errors import IvqteError
from ivqte.files.source import Source

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
PIECE = 2**18  # bytes that are read at a time
_LINES_TO_GUESS_FROM = 5000
_LONE_ACCENTS = 1.5  # the mean length of a run of bytes beyond ASCII, below which they are accents


class UndecodableError(IvqteError):
    line = 0
    near = b""


def checked(given: str) -> str:
    try:
        "".encode(given)
        return codecs.lookup(given).name
    except (LookupError, TypeError):
        raise IvqteError(f'encoding={given!r} is not known. Try "utf-8" or "cp1252".') from None


def for_iconv(given: str) -> str:
    """The name by which compiled libraries know an encoding that Python names otherwise."""
    try:
        name = codecs.lookup(given).name
    except LookupError:  # it may be a name of theirs
        return given
    name = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name)
    return re.sub(r"^iso(?=\d)", "iso-", name).replace("euc_", "euc-").upper()


def declared(source: Source, given: str | None) -> str | None:
    """The encoding that was given or that the file shows, if any."""
    if given is not None:
        return checked(given)
    head = source.head(200)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    # In UTF-16 every other byte of Latin text is zero, and other text files have no zeros.
    if marked is None and 5 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def code_page(content: bytes) -> str:
    """Lone accents among ASCII letters point to Windows' Western page, which detectors confuse
    with its neighbours. Runs of other bytes point to another script, and they tell those apart."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", content)
    not_in_cp1252 = re.search(rb"[\x81\x8d\x8f\x90\x9d]", content)
    if sum(map(len, runs)) < _LONE_ACCENTS * len(runs) and not not_in_cp1252:
        return "cp1252"
    best = from_bytes(content).best()
    return "latin-1" if best is None else str(best.encoding)


def guessed(source: Source) -> str:
    """From the first lines that are not ASCII."""
    lines: list[bytes] = []
    with source.open() as stream:
        while len(lines) < _LINES_TO_GUESS_FROM and (
            piece := stream.read(PIECE) + stream.readline(PIECE)
        ):
            lines += [] if piece.isascii() else [x for x in piece.splitlines() if not x.isascii()]
    return code_page(b"\n".join(lines))


def pieces(source: Source, encoding: str) -> Generator[bytes, None, None]:
    """The file as UTF-8, cut at the ends of lines."""
    decoder, rest, done = codecs.getincrementaldecoder(encoding)(), b"", 0
    with source.open() as stream:
        while True:
            piece = raw = stream.read(PIECE)
            try:
                if not (encoding == "utf-8" and raw.isascii() and not decoder.getstate()[0]):
                    piece = decoder.decode(raw, not raw).encode()
            except UnicodeError as error:
                raise _undecodable(source, encoding, done, error) from None
            piece, done = rest + piece, done + len(raw)
            end = 1 + max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) if raw else len(piece)
            if end:
                yield piece[:end]
            if not raw:
                return
            rest = piece[end:]


def _undecodable(source: Source, encoding: str, done: int, cause: UnicodeError) -> UndecodableError:
    content, start = getattr(cause, "object", b""), getattr(cause, "start", 0)
    line = 1 + content.count(b"\n", 0, start)
    with source.open() as stream:
        while done > 0 and (piece := stream.read(min(done, PIECE))):
            line, done = line + piece.count(b"\n"), done - len(piece)
    error = UndecodableError(f"Line {line} is not valid {encoding}. Pass another encoding=.")
    error.line, error.near = line, content[max(0, start - 12) : start + 12]
    return error
