"""A table as HTML. Colours are inherited, so it reads in light and dark themes alike."""

import re
from html import escape

from ivqte.report import geometry
from ivqte.report.layout import Layout, Row
from ivqte.report.numbers import at_point

# Styles are inline because notebook viewers strip style sheets and stripe rows by default.
_PLAIN = "background:transparent;color:inherit;border:none;font-weight:normal"
_RULE = "1px solid currentColor"
_ACROSS = 120  # digits, in a notebook's cell
_SIGNS = re.compile(r"(.*?)([^\d.]*)")  # a number, and the brackets or stars that follow it


def _cell(content: str, style: str, span: int = 1, tag: str = "td") -> str:
    wide = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{wide} style="{_PLAIN};{style}">{content}</{tag}>'


def _line(cells: list[str], style: str = "") -> str:
    return f'<tr style="background:transparent;border:none;{style}">{"".join(cells)}</tr>'


def _head(block: Layout, widths: list[float], *, first: bool) -> list[str]:
    def heading(text: str, start: int, span: int, *, ruled: bool) -> str:
        lines = geometry.heading_lines(text, geometry.spanned_width(widths, start, span))
        content = " <br/>".join(map(escape, lines))
        if ruled:  # inside the padding, so that two neighbours' rules do not meet
            content = f'<div style="border-bottom:{_RULE};padding-bottom:0.2em">{content}</div>'
        style = "text-align:center;vertical-align:bottom;white-space:nowrap;padding:0.2em 1ch"
        return _cell(content, style, span, "th")

    labels = [(column.label, j, 1) for j, column in enumerate(block.columns)]
    tiers, lines = [*block.tiers(), labels], []
    for tier in tiers:
        cells = [heading(*each, ruled=bool(each[0]) and each[2] > 1) for each in tier]
        top = f"border-top:{'3px double currentColor' if first else _RULE};" * (tier is tiers[0])
        bottom = f"border-bottom:{_RULE}" * (tier is labels)
        lines.append(_line([_cell("", "", tag="th"), *cells], top + bottom))
    return lines


def _number(text: str, reach: tuple[float, float]) -> str:
    """A box of the column's one width, in which the digits end at a fixed distance from the right.
    Brackets and stars differ in width from font to font, so they hang in the padding."""
    digits, signs = _SIGNS.fullmatch(text).groups()  # type: ignore[union-attr]
    whole, rest = at_point(text) or ("", "")
    if not digits:
        return escape(text)
    after = geometry.width(text[len(whole) : len(digits)]) if rest else 0.0
    hanging = f'<span style="display:inline-block;width:0">{escape(signs)}</span>' * bool(signs)
    box = f"width:{reach[0] + after + 1:.3g}ch;padding-right:{reach[1] - after + 1:.3g}ch"
    style = f"display:inline-block;box-sizing:content-box;text-align:right;{box}"
    return f'<span style="{style}">{escape(digits)}{hanging}</span>'


def _row(row: Row, reaches: list[tuple[float, float]], indent: int) -> str:
    rule = f"border-top:{_RULE}" * row.ruled
    if not row.cells:
        style = f"text-align:left;font-style:italic;padding:0.6em 0 0 {indent}em"
        return _line([_cell(escape(row.label), style, len(reaches) + 1)], rule)
    above = "0" if row.kind == "under" else "0.25em"
    nowrap = f"white-space:nowrap;vertical-align:bottom;padding:{above}"
    label = " <br/>".join(map(escape, geometry.lines(row.label, geometry.WIDEST_STUB)))
    cells = [_cell(label, f"text-align:left;{nowrap} 1em 0.15em {indent}em")]
    for text, start, span in row.spanned():
        is_number = span == 1 and at_point(text)
        content = _number(text, reaches[start]) if is_number else escape(text)
        cells.append(
            _cell(content, f"text-align:center;{nowrap} {0 if is_number else 1}ch 0.15em", span)
        )
    return _line(cells, rule)


def _unbroken(note: str) -> str:
    """A star stays on one line with its p-value."""
    return re.sub(
        r"\*+ p &lt; [\d.]+,?", r'<span style="white-space:nowrap">\g<0></span>', escape(note)
    )


def render(layout: Layout) -> str:
    blocks = geometry.blocks(layout, _ACROSS)
    count = len(widths := geometry.widths(blocks)[1])
    reaches = [
        geometry.reach([cell for block in blocks for cell in block.single_cells(j)])
        for j in range(count)
    ]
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
        head = _head(block, widths, first=place == 0)
        lines += ["<tbody>", *head] if place else ["<thead>", *head, "</thead>", "<tbody>"]
        lines += [*(_row(row, reaches, layout.indent(row)) for row in block.rows), "</tbody>"]
    # Without a width of its own, a long note would stretch the table to the whole page.
    notes = "".join(
        f'<div style="width:0;min-width:100%;margin-top:0.3em">{_unbroken(note)}</div>'
        for note in layout.notes
    )
    style = f"{_PLAIN};text-align:left;white-space:normal;font-size:0.85em;padding:0.2em 0"
    foot = _line([f'<td colspan="{count + 1}" style="{style}">{notes}</td>'], f"border-top:{_RULE}")
    return "\n".join([*lines, f"<tfoot>{foot}</tfoot>", "</table>"]) + "\n"
