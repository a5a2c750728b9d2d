"""A table as HTML. Colours are inherited, so it reads in light and dark themes alike."""

from html import escape

from ivqte.report.layout import Layout, Row
from ivqte.report.numbers import at_point

# Styles are inline because notebook viewers strip style sheets and stripe rows by default.
_PLAIN = "background:transparent;color:inherit;border:none;font-weight:normal"
_RULE = "1px solid currentColor"
_NARROW = 0.5  # the width of a point or a bracket, in digits


def _cell(text: str, style: str, span: int = 1, tag: str = "td") -> str:
    wide = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{wide} style="{_PLAIN};{style}">{escape(text)}</{tag}>'


def _line(cells: list[str], style: str = "") -> str:
    return f'<tr style="background:transparent;border:none;{style}">{"".join(cells)}</tr>'


def _tail(cell: str) -> float:
    """How far a number reaches past its decimal point, in digits."""
    parts = at_point(cell)
    return (
        sum(1 if c.isalnum() or c == "%" else 0.75 if c == "*" else _NARROW for c in parts[1])
        if parts
        else 0
    )


def _head(block: Layout, first: bool) -> list[str]:
    lines, heading = [], "text-align:center;padding:0.25em 0.6em"
    top = f"border-top:{'3px double currentColor' if first else _RULE}"
    if first or len(block.groups()) > 1:
        groups = [
            _cell(name, heading + (f";border-bottom:{_RULE}" if name else ""), span, "th")
            for name, _, span in block.groups()
        ]
        lines += [_line([_cell("", heading, tag="th"), *groups], top)] if groups else []
    labels = [_cell(text, heading, tag="th") for text in ("", *(c.label for c in block.columns))]
    return [*lines, _line(labels, f"border-bottom:{_RULE};{'' if lines else top}")]


def _row(row: Row, tails: list[float], indent: float) -> str:
    if row.kind == "panel":
        style = "text-align:left;font-style:italic;padding:0.6em 0 0"
        return _line([_cell(row.label, style, len(tails) + 1)])
    above = "0" if row.kind == "under" else "0.35em"
    cells = [
        _cell(row.label, f"text-align:left;white-space:nowrap;padding:{above} 1em 0 {indent}em")
    ]
    for cell, tail in zip(row.cells, tails, strict=True):
        right = 1 + tail - _tail(cell)
        cells.append(
            _cell(cell, f"text-align:right;white-space:nowrap;padding:{above} {right:g}ch 0 1ch")
        )
    return _line(cells)


def render(layout: Layout) -> str:
    blocks = layout.blocks()
    rows = [row for block in blocks for row in block.rows if row.kind != "panel"]
    count = len(blocks[0].columns)
    tails = [max((_tail(row.cells[j]) for row in rows), default=0) for j in range(count)]
    indent = float(any(row.kind == "panel" for row in layout.rows))
    caption = f'<div style="font-variant:small-caps;font-size:1.15em">{escape(layout.title)}</div>'
    lines = [
        # The classes keep a notebook from reading two dollar signs as mathematics.
        '<table class="tex2jax_ignore mathjax_ignore" '
        'style="border-collapse:collapse;border:none;color:inherit;background:transparent;'
        'table-layout:auto;min-width:30em;font-variant-numeric:tabular-nums">',
        '<caption style="caption-side:top;text-align:center;color:inherit;padding:0.4em">'
        f"{caption}{escape(layout.subtitle)}</caption>",
    ]
    for place, block in enumerate(blocks):
        head = _head(block, place == 0)
        lines += ["<tbody>", *head] if place else ["<thead>", *head, "</thead>", "<tbody>"]
        lines += [*(_row(row, tails, indent) for row in block.rows), "</tbody>"]
    # Without a width of its own, a long note would stretch the table to the whole page.
    notes = "".join(
        f'<div style="width:0;min-width:100%;margin-top:0.3em">{escape(note)}</div>'
        for note in layout.notes
    )
    style = f"{_PLAIN};text-align:left;white-space:normal;font-size:0.85em;padding:0.2em 0"
    foot = _line([f'<td colspan="{count + 1}" style="{style}">{notes}</td>'], f"border-top:{_RULE}")
    return "\n".join([*lines, f"<tfoot>{foot}</tfoot>", "</table>"]) + "\n"
