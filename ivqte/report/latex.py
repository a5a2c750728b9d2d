"""A table as LaTeX. It needs booktabs alone.

A wide table breaks into blocks, and a long one into pages. With graphicx, a block that is still too
wide for a narrow page shrinks to it.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

from ivqte.report import geometry
from ivqte.report.geometry import spanned_width
from ivqte.report.layout import Layout, Row, Spanning
from ivqte.report.numbers import at_point

# A page of 11 points with margins of an inch has 94 digits across. LaTeX's own page has 50 lines, and
# the caption takes some.
_ACROSS, _DOWN = 90, 45
_NOTE_LINE = 70  # characters, under a narrow table
_INTERVAL = re.compile(r"\[[-\d.,e+inf]+, [-\d.,e+inf]+\]")
_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "×": r"$\times$",
    "²": "$^2$",
    "³": "$^3$",
    "−": "$-$",
    "∞": r"$\infty$",
    "–": "--",
    "—": "---",
    "’": "'",
    "€": r"\texteuro{}",
}
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _SPECIAL[_letter] = f"$\\{_name.lower() if _letter.islower() else _name.capitalize()}$"
# Latin letters that pdflatex's default font encoding lacks.
_UNSET = set("ÐðÞþĄąĘęĮįŲųĐđĦħĸĿŀŉŊŋŦŧſ«»")


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character.isprintable() and ord(character) < 0x17F and character not in _UNSET:
        return character
    # pdflatex stops at a character it cannot set, so it is shown by its code; Unicode engines set it.
    shown = character if character.isprintable() else ""
    return rf"\ifdefined\Umathchar {shown}\else{{[}}U+{ord(character):04X}{{]}}\fi{{}}"


def _stacked(lines: Sequence[str]) -> str:
    if len(lines) == 1:
        return escape(lines[0])
    inner = r"\\".join(map(escape, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{inner}\end{{tabular}}"


def _across(source: str, span: int) -> str:
    return rf"\multicolumn{{{span}}}{{c}}{{{source}}}" if span > 1 else source


def _number(text: str) -> str:
    """With a true minus sign, and raised stars."""
    text = escape(text.replace("*", "")) + (f"$^{{{'*' * n}}}$" if (n := text.count("*")) else "")
    return re.sub(r"(?<![a-df-z])-", "$-$", text)


def _shapes(text: str) -> Counter[str]:
    """The characters of a number, with the digits alike, as they have one width."""
    return Counter(re.sub(r"\d", "0", text))


def _cell(cell: str, column: Sequence[str]) -> str:
    """A number is padded with what the column's other numbers have and it lacks. All then have the
    same width on each side of the decimal point, and line up in the centre of any column."""
    if (parts := at_point(cell)) is None:
        return _number(cell) if _INTERVAL.fullmatch(cell) else escape(cell)
    others, pads = list(filter(None, map(at_point, column))), []
    for side, text in enumerate(parts):
        lacking = reduce(or_, (_shapes(other[side]) for other in others)) - _shapes(text)
        pads.append(rf"\hphantom{{{_number(''.join(lacking.elements()))}}}" if lacking else "")
    return f"{pads[0]}{_number(cell)}{pads[1]}"


def _row(row: Row, indent: int, columns: Sequence[Sequence[str]]) -> str:
    label = escape(row.label)
    if not row.cells:
        label = r"\quad " * indent + rf"\textit{{{label}}}"
        return rf"\multicolumn{{{len(columns) + 1}}}{{@{{}}l}}{{{label}}} \\"
    if len(lines := geometry.lines(row.label, geometry.WIDEST_STUB)) > 1:
        # Its last line stands beside the estimate, so that the error comes right beneath that.
        inner = r"\\\enspace ".join(map(escape, lines))
        label = rf"\begin{{tabular}}[b]{{@{{}}l@{{}}}}{inner}\end{{tabular}}"
    cells = (
        _across(_cell(text, columns[j] if span == 1 else [text]), span)
        for text, j, span in row.spanned()
    )
    return " & ".join([r"\quad " * indent + label, *cells]) + r" \\"


def _head(block: Layout, widths: Sequence[float]) -> list[str]:
    def line(headings: Iterable[Spanning]) -> str:
        cells = (
            _across(_stacked(geometry.heading_lines(text, spanned_width(widths, j, span))), span)
            for text, j, span in headings
        )
        return " & ".join(["", *cells]) + r" \\"

    lines = []
    for tier in block.tiers():
        ends = [(start + 2, start + span + 1) for name, start, span in tier if name and span > 1]
        lines += [line(tier), " ".join(rf"\cmidrule(lr){{{a}-{b}}}" for a, b in ends)]
    labels = line((column.label, j, 1) for j, column in enumerate(block.columns))
    return [*filter(None, lines), labels]


def _tabular(blocks: Sequence[Layout], layout: Layout) -> str:
    """An estimate and its standard error stay together, with a little space between pairs."""
    widths = geometry.widths(blocks)[1]
    columns = [[c for block in blocks for c in block.single_cells(j)] for j in range(len(widths))]
    lines = [rf"\begin{{tabular}}{{@{{}}l{'c' * len(widths)}@{{}}}}"]
    for place, block in enumerate(blocks):
        lines += [r"\midrule" if place else r"\toprule", *_head(block, widths), r"\midrule"]
        for above, row in zip((None, *block.rows), block.rows, strict=False):
            if above and row.ruled:
                lines.append(r"\midrule")
            elif above and above.cells and not row.cells:
                lines.append(r"\addlinespace")
            elif above and above.kind == "under" and row.kind != "under":
                lines.append(r"\addlinespace[0.35em]")
            lines.append(_row(row, layout.indent(row), columns))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"]) + "\n"


def tabular(layout: Layout) -> str:
    return _tabular(geometry.blocks(layout, _ACROSS), layout)


def _height(rows: Iterable[Row]) -> float:
    """In lines, with the space that follows an error or comes before a heading."""
    spaces = {"main": 0.0, "under": 0.3, "panel": 0.4, "heading": 0.4}
    return sum(len(geometry.lines(r.label, geometry.WIDEST_STUB)) + spaces[r.kind] for r in rows)


def _pages(layout: Layout) -> list[list[Layout]]:
    """The blocks on each page. A block that runs over has its headings again, and a block or a
    panel that one page can hold is kept whole."""
    pieces: list[tuple[Layout, list[Row]]] = []
    for block in geometry.blocks(layout, _ACROSS):
        room, panels = _DOWN - _head_height(block), [list[Row]()]
        for row in block.rows:
            panels += [[]] if row.kind == "panel" and _height(block.rows) > room else []
            panels[-1].append(row)
        for rows in panels if any(panels) else [[]]:
            parts = geometry.stacks(rows) if _height(rows) > room else [rows]
            pieces += [(block, part) for part in parts if part or not block.rows]
    pages, used, last = [list[Layout]()], 0.0, None
    for place, (block, rows) in enumerate(pieces, 1):
        notes = sum(1 + len(note) // _NOTE_LINE for note in layout.notes) * (place == len(pieces))
        if (
            used
            and used + _height(rows) + notes + _head_height(block) * (block is not last) > _DOWN
        ):
            pages.append([])
            used, last = 0.0, None
        if block is not last:
            pages[-1].append(replace(block, rows=()))
            used, last = used + _head_height(block), block
        pages[-1][-1] = replace(block, rows=(*pages[-1][-1].rows, *rows))
        used += _height(rows)
    return pages


def _head_height(block: Layout) -> float:
    return 2 + 1.5 * len(block.tiers())


def render(layout: Layout, label: str | None = None) -> str:
    """One float for each page, which needs no package for long tables."""
    # Without a caption a table has no number for its label to refer to.
    caption = [rf"\caption{{{escape(layout.title)}}}"] if layout.title or label else []
    continued = r"\tablename~\thetable, continued\par" if caption else r"Continued\par"
    caption += [rf"\label{{{label}}}"] if label else []
    caption += [rf"{escape(layout.subtitle)}\par"] if layout.subtitle else []
    lines, pages = [], _pages(layout)
    for blocks in pages:
        lines += [
            r"\begin{table}[htbp]",
            r"\centering\small\setlength{\tabcolsep}{0.5em}",
            *(caption if blocks is pages[0] else [continued]),
            r"\smallskip",
            r"\sbox0{%",
            _tabular(blocks, layout).rstrip("\n") + "}%",
            r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
            r"\makebox[\linewidth]{\usebox0}\par\smallskip",
            *(_notes(layout) if blocks is pages[-1] else []),
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _notes(layout: Layout) -> list[str]:
    width = r"\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi"
    notes = "\\par\n".join(map(escape, layout.notes))
    # A star stays on one line with its p-value.
    notes = notes.replace(r"} p \textless{} ", r"}~p~\textless{}~")
    return [rf"\makebox[\linewidth]{{\parbox{{{width}}}{{\footnotesize {notes}}}}}"] * bool(notes)
