"""How wide a table is, and where it breaks if it is too wide. Widths are counted in digits."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby, pairwise

from ivqte.report.layout import MOST_COLUMNS, Column, Layout, Row, Spanning
from ivqte.report.numbers import at_point

GAP = 2.0  # between two columns
WIDEST_STUB = 34  # a longer label of a row wraps
_WIDEST_LABEL = 14  # a longer heading wraps, unless its column is wider anyway
# In Times, which Word's tables use. Other characters count as one digit.
_WIDTHS = {**dict.fromkeys("., ", 0.5), **dict.fromkeys("()[]-", 0.666), "%": 1.666, "<": 1.128}
_WIDTHS |= {"e": 0.888, "+": 1.128, "/": 0.556, "a": 0.888, "i": 0.556, "f": 0.666}


def width(text: str) -> float:
    return sum(_WIDTHS.get(character, 1.0) for character in text)


def reach(cells: Sequence[str]) -> tuple[float, float]:
    """How far a column's numbers extend to the left of the decimal point, and to its right."""
    parts = list(filter(None, map(at_point, cells)))
    left, right = (max((width(part[side]) for part in parts), default=0.0) for side in (0, 1))
    return left, right


def lines(text: str, room: float) -> list[str]:
    """The fewest lines that fit in the `room`, as even in length as they can be. No word is cut."""

    def wrapped(most: int) -> list[str]:
        return textwrap.wrap(text, most, break_long_words=False, break_on_hyphens=False)

    fewest = len(wrapped(most := max(int(room), 1)))
    evenest = (each for each in map(wrapped, range(1, most + 1)) if len(each) == fewest)
    return next(evenest) or [""]


def heading_lines(text: str, room: float) -> list[str]:
    return lines(text, max(room, _WIDEST_LABEL))


def spanned_width(widths: Sequence[float], start: int, span: int) -> float:
    return sum(widths[start : start + span]) + GAP * (span - 1)


def widths(blocks: Sequence[Layout]) -> tuple[float, list[float]]:
    """Of the rows' labels, and of each column, for blocks that stand in one grid."""
    rows = [(block, row) for block in blocks for row in block.rows if row.cells]
    stub = max((min(len(r.label), WIDEST_STUB) + 2 * b.indent(r) for b, r in rows), default=0)
    columns = []
    for j in range(len(blocks[0].columns)):
        cells = [cell for block in blocks for cell in block.single_cells(j)]
        columns.append(max([sum(reach(cells)), *map(width, cells)]))
    for text, start, span in sorted(_headings(blocks), key=lambda heading: heading[2]):
        room = spanned_width(columns, start, span)
        excess = max(0.0, max(map(len, heading_lines(text, room))) - room)
        columns[start : start + span] = [w + excess / span for w in columns[start : start + span]]
    return float(stub), columns


def _headings(blocks: Sequence[Layout]) -> Iterator[Spanning]:
    for block in blocks:
        yield from ((column.label, j, 1) for j, column in enumerate(block.columns))
        yield from (heading for tier in block.tiers() for heading in tier)


def blocks(layout: Layout, room: float = math.inf) -> list[Layout]:
    """The table in stacked blocks that each fit the `room`. It is cut between its highest headings,
    and within one of them only if that is too wide by itself."""
    for most in range(min(MOST_COLUMNS, max(len(layout.columns), 1)), 0, -1):
        counts = _counts([column.headings for column in layout.columns], most) or [0]
        bounds = pairwise(accumulate(counts, initial=0))
        parts = [_part(layout, start, end, max(counts)) for start, end in bounds]
        stub, columns = widths(parts)
        if stub + sum(columns) + GAP * len(columns) <= room:
            break
    return parts


def _counts(headings: Sequence[tuple[str, ...]], most: int) -> list[int]:
    """How many columns each block takes, if it takes at `most` so many."""
    if not any(headings):
        return _evenly([1] * len(headings), most)
    runs = [[stack[1:] for stack in run] for _, run in groupby(headings, lambda stack: stack[:1])]
    counts = []
    for fits, group in groupby(runs, lambda run: len(run) <= most):
        if fits:
            counts += _evenly(list(map(len, group)), most)
        else:
            counts += [count for run in group for count in _counts(run, most)]
    return counts


def _evenly(sizes: Sequence[int], most: int) -> list[int]:
    """The fewest blocks that take the `sizes` in order, with the widest as narrow as it can be."""

    def packed(limit: int) -> list[int]:
        counts = [0]
        for size in sizes:
            if counts[-1] + size > limit:
                counts.append(0)
            counts[-1] += size
        return counts

    return min(map(packed, range(max(sizes, default=1), most + 1)), key=len)


def _part(layout: Layout, start: int, end: int, count: int) -> Layout:
    """Those columns, and blank ones up to `count`. A heading over the whole table stands once."""
    if end - start == len(layout.columns):
        return layout
    blank, columns = count - (end - start), layout.columns[start:end]
    if start and [len(tier) for tier in layout.tiers()] == [1]:
        columns = tuple(Column(column.label) for column in columns)

    def cut(row: Row) -> Row:
        spans = [min(span, end - start - j) for j, span in enumerate(row.spans[start:end])]
        lost = next((j for j, span in enumerate(spans) if span), len(spans))
        spans[:lost] = [1] * lost  # their cell is in an earlier block
        cells = row.cells[start:end] + ("",) * blank
        return replace(row, cells=cells, spans=(*spans, *[1] * blank) if spans else ())

    rows: list[Row] = []
    for together in stacks(layout.rows):
        parts = [cut(row) if row.cells else row for row in together]
        is_elsewhere = any(together[-1].cells) and not any(any(row.cells) for row in parts)
        rows += [row for row in parts if not (is_elsewhere and row.cells)]
    return replace(layout, columns=columns + (Column(""),) * blank, rows=tuple(rows))


def stacks(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows that no page may part: an estimate, any headings over it, and what is beneath it."""
    together: list[list[Row]] = []
    for row in rows:
        if together and (row.kind == "under" or not together[-1][-1].cells):
            together[-1].append(row)
        else:
            together.append([row])
    return together
