"""A table as HTML. Colours are inherited, so it reads in light and dark themes alike."""

from html import escape

from ivqte.report.layout import Layout, Row
from ivqte.report.numbers import at_point, tail

# Styles are inline because notebook viewers strip style sheets and stripe rows by default.
_PLAIN = "background:transparent;color:inherit;border:none;font-weight:normal"
_RULE = "1px solid currentColor"


def _cell(text: str, style: str, span: int = 1, tag: str = "td") -> str:
    wide = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{wide} style="{_PLAIN};{style}">{escape(text)}</{tag}>'


def _line(cells: list[str], style: str = "") -> str:
    return f'<tr style="background:transparent;border:none;{style}">{"".join(cells)}</tr>'


def _head(block: Layout, *, first: bool) -> list[str]:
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


def _row(row: Row, tails: list[float], indent: int) -> str:
    if not row.cells:
        style = f"text-align:left;font-style:italic;padding:0.6em 0 0 {indent}em"
        return _line([_cell(row.label, style, len(tails) + 1)])
    above = "0" if row.kind == "under" else "0.35em"
    nowrap = f"white-space:nowrap;padding:{above}"
    cells = [_cell(row.label, f"text-align:left;{nowrap} 1em 0 {indent}em")]
    for text, start, span in row.spanned():
        side, right = "center", 1.0
        if span == 1 and at_point(text):  # the padding on its right lines up the decimal points
            side, right = "right", 1 + tails[start] - tail(text)
        cells.append(_cell(text, f"text-align:{side};{nowrap} {right:g}ch 0 1ch", span))
    return _line(cells)


def render(layout: Layout) -> str:
    blocks = layout.blocks()
    rows = [row for block in blocks for row in block.rows if row.cells]
    count = len(blocks[0].columns)
    tails = [max((tail(row.cells[j]) for row in rows), default=0) for j in range(count)]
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
        head = _head(block, first=place == 0)
        lines += ["<tbody>", *head] if place else ["<thead>", *head, "</thead>", "<tbody>"]
        lines += [*(_row(row, tails, layout.indent(row)) for row in block.rows), "</tbody>"]
    # Without a width of its own, a long note would stretch the table to the whole page.
    notes = "".join(
        f'<div style="width:0;min-width:100%;margin-top:0.3em">{escape(note)}</div>'
        for note in layout.notes
    )
    style = f"{_PLAIN};text-align:left;white-space:normal;font-size:0.85em;padding:0.2em 0"
    foot = _line([f'<td colspan="{count + 1}" style="{style}">{notes}</td>'], f"border-top:{_RULE}")
    return "\n".join([*lines, f"<tfoot>{foot}</tfoot>", "</table>"]) + "\n"
