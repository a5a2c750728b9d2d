"""A table as plain text."""

import textwrap
from collections.abc import Sequence

from ivqte.report import geometry
from ivqte.report.layout import Layout, Row, Spanning
from ivqte.report.numbers import at_point

_GAP = "  "
_ACROSS = 110  # digits, which is about 120 characters
_NARROWEST = 60  # characters, so that the note under a small table is still readable


def aligned(cells: list[str]) -> list[str]:
    """Pad one column's cells so that their decimal points line up."""
    parts = [at_point(cell) for cell in cells]
    left, right = (max((len(p[side]) for p in parts if p), default=0) for side in (0, 1))
    return [
        part[0].rjust(left) + part[1].ljust(right) if part else cell
        for cell, part in zip(cells, parts, strict=True)
    ]


def render(layout: Layout) -> str:
    blocks = geometry.blocks(layout, _ACROSS)
    count = len(blocks[0].columns)
    rows = [row for block in blocks for row in block.rows if row.cells]
    singles = [{start: text for text, start, span in row.spanned() if span == 1} for row in rows]
    columns = [aligned([cells.get(j, "") for cells in singles]) for j in range(count)]
    widths = [
        max([*map(len, columns[j]), *(len(block.columns[j].label) for block in blocks)])
        for j in range(count)
    ]
    wide = [heading for block in blocks for tier in block.tiers() for heading in tier]
    for name, start, span in (*wide, *(cell for row in rows for cell in row.spanned())):
        for step in range(max(0, len(name) - _span_width(widths, start, span))):
            widths[start + step % span] += 1
    indent = _GAP if any(row.kind == "panel" for row in layout.rows) else ""
    stub = max((len(indent + row.label) for row in rows), default=0)
    body = _span_width(widths, 0, count) + len(_GAP)
    total = max(stub + body, min(_NARROWEST, max(map(len, [layout.title, *layout.notes]))))
    stub = total - body

    def line(row: Row, cells: Sequence[str]) -> str:
        padded = (
            _centred(cells[start] if span == 1 else text, _span_width(widths, start, span))
            for text, start, span in row.spanned()
        )
        return _GAP.join([(indent + row.label).ljust(stub), *padded])

    headings = textwrap.wrap(layout.title, total) + textwrap.wrap(layout.subtitle, total)
    lines = [text.center(total) for text in headings]
    body_cells = iter(zip(*columns, strict=True))
    for place, block in enumerate(blocks):
        lines.append(("-" if place else "=") * total)
        lines += [text for tier in block.tiers() for text in _tier_lines(tier, widths, stub)]
        labels = tuple(column.label for column in block.columns)
        lines += [line(Row("", labels), labels), "-" * total]
        for row in block.rows:
            lines += ["-" * total] * row.ruled
            heading = _GAP * layout.indent(row) + row.label
            lines.append(line(row, next(body_cells)) if row.cells else heading)
    lines.append("-" * total)
    for note in layout.notes:
        lines += textwrap.wrap(note, total, break_on_hyphens=False, break_long_words=False)
    return "\n".join(text.rstrip() for text in lines)


def _centred(text: str, width: int) -> str:
    return (" " * ((width - len(text)) // 2) + text).ljust(width)


def _span_width(widths: list[int], start: int, span: int) -> int:
    return sum(widths[start : start + span]) + len(_GAP) * (span - 1)


def _tier_lines(tier: list[Spanning], widths: list[int], stub: int) -> list[str]:
    """The headings, and a rule under each that spans several columns."""
    rooms = [(name, span, _span_width(widths, start, span)) for name, start, span in tier]
    names = [_centred(name, room) for name, _, room in rooms]
    rules = [("-" if name and span > 1 else " ") * room for name, span, room in rooms]
    return list(filter(str.strip, (_GAP.join([" " * stub, *parts]) for parts in (names, rules))))
