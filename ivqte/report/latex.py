"""A table as LaTeX. It needs booktabs alone; with graphicx, a wide table shrinks to the page."""

import unicodedata

from ivqte.report.layout import Layout, Row
from ivqte.report.numbers import at_point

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
_HALF_A_LETTER = 0.24  # in em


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


def _centred(text: str, span: int = 1) -> str:
    return rf"\multicolumn{{{2 * span}}}{{c}}{{{escape(text)}}}"


def _cell(cell: str) -> str:
    """Each column is a pair that meets at the decimal point."""
    parts = at_point(cell)
    if parts is None:
        return _centred(cell) if cell else "&"
    whole, rest = parts
    stars = rest.count("*")
    tail = escape(rest.rstrip("*")) + (f"$^{{{'*' * stars}}}$" if stars else "")
    return f"{escape(whole).replace('-', '$-$')} & {tail}"


def _padded(block: Layout) -> dict[tuple[int, int], str]:
    """TeX puts a wide heading's excess to the right of its numbers. Half of it goes before the
    longest of them, by its row and column."""
    pads, rows = {}, [(i, row.cells) for i, row in enumerate(block.rows) if row.cells]
    for j, column in enumerate(block.columns):
        if cut := {i: parts for i, cells in rows if (parts := at_point(cells[j]))}:
            longest = max(cut, key=lambda i: len(cut[i][0]))
            width = len(cut[longest][0]) + max(len(tail) for _, tail in cut.values())
            if (excess := len(column.label) - width) > 2:
                pads[longest, j] = rf"\hspace*{{{_HALF_A_LETTER * excess:.1f}em}}"
    return pads


def _row(row: Row, block: Layout, pads: list[str]) -> str:
    label = r"\quad " * block.indent(row) + escape(row.label)
    if not row.cells:
        return rf"\multicolumn{{{2 * len(block.columns) + 1}}}{{@{{}}l}}{{\textit{{{label}}}}} \\"
    cells = (
        pads[j] + _cell(text) if span == 1 else _centred(text, span)
        for text, j, span in row.spanned()
    )
    return " & ".join([label, *cells]) + r" \\"


def _head(block: Layout, *, first: bool) -> list[str]:
    lines = []
    if (groups := block.groups()) and (first or len(groups) > 1):
        lines.append(" & ".join(["", *(_centred(name, span) for name, _, span in groups)]) + r" \\")
        spans = [(2 * start + 2, 2 * (start + span) + 1) for name, start, span in groups if name]
        lines.append(" ".join(rf"\cmidrule(lr){{{a}-{b}}}" for a, b in spans))
    return [*lines, " & ".join(["", *(_centred(c.label) for c in block.columns)]) + r" \\"]


def tabular(layout: Layout) -> str:
    """An estimate and its standard error stay together, with a little space between pairs."""
    blocks = layout.blocks()
    lines = [rf"\begin{{tabular}}{{@{{}}l*{{{len(blocks[0].columns)}}}{{r@{{}}l}}}}"]
    for place, block in enumerate(blocks):
        lines += [
            r"\midrule" if place else r"\toprule",
            *_head(block, first=place == 0),
            r"\midrule",
        ]
        pads = _padded(block)
        for i, (above, row) in enumerate(zip((None, *block.rows), block.rows, strict=False)):
            if above and (not row.cells or (above.kind == "under" and row.kind != "under")):
                lines.append(r"\addlinespace[0.35em]" if row.cells else r"\addlinespace")
            lines.append(_row(row, block, [pads.get((i, j), "") for j in range(len(row.cells))]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"]) + "\n"


def render(layout: Layout, label: str | None = None) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering\small"]
    # Without a caption a table has no number for its label to refer to.
    lines += [rf"\caption{{{escape(layout.title)}}}"] if layout.title or label else []
    lines += [rf"\label{{{label}}}"] if label else []
    lines += [rf"{escape(layout.subtitle)}\par"] if layout.subtitle else []
    lines += [
        r"\smallskip",
        r"\sbox0{%",
        tabular(layout).rstrip("\n") + "}%",
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\usebox0\par\smallskip",
    ]
    if layout.notes:
        width = r"\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi"
        notes = "\\par\n".join(map(escape, layout.notes))
        # A star stays on one line with its p-value.
        notes = notes.replace(r"} p \textless{} ", r"}~p~\textless{}~")
        lines.append(rf"\parbox{{{width}}}{{\footnotesize {notes}}}")
    return "\n".join([*lines, r"\end{table}"]) + "\n"
