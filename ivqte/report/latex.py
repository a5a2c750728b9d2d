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


def _row(row: Row, count: int, indent: str) -> str:
    if row.kind == "panel":
        return rf"\addlinespace \multicolumn{{{2 * count + 1}}}{{@{{}}l}}{{\textit{{{escape(row.label)}}}}} \\"
    return " & ".join([indent + escape(row.label), *map(_cell, row.cells)]) + r" \\"


def _head(block: Layout, first: bool) -> list[str]:
    lines = []
    if (groups := block.groups()) and (first or len(groups) > 1):
        lines.append(" & ".join(["", *(_centred(name, span) for name, _, span in groups)]) + r" \\")
        spans = [(2 * start + 2, 2 * (start + span) + 1) for name, start, span in groups if name]
        lines.append(" ".join(rf"\cmidrule(lr){{{a}-{b}}}" for a, b in spans))
    return [*lines, " & ".join(["", *(_centred(c.label) for c in block.columns)]) + r" \\"]


def render(layout: Layout) -> str:
    blocks = layout.blocks()
    count = len(blocks[0].columns)
    indent = r"\quad " if any(row.kind == "panel" for row in layout.rows) else ""
    lines = [r"\begin{table}[htbp]", r"\centering\small"]
    lines += [rf"\caption{{{escape(layout.title)}}}"] if layout.title else []
    lines += [rf"{escape(layout.subtitle)}\par"] if layout.subtitle else []
    lines += [r"\smallskip", r"\sbox0{%", rf"\begin{{tabular}}{{@{{}}l*{{{count}}}{{r@{{}}l}}}}"]
    for place, block in enumerate(blocks):
        lines += [r"\midrule" if place else r"\toprule", *_head(block, place == 0), r"\midrule"]
        lines += [_row(row, count, indent) for row in block.rows]
    lines += [
        r"\bottomrule",
        r"\end{tabular}}%",
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\usebox0\par\smallskip",
    ]
    if layout.notes:
        width = r"\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi"
        notes = "\\par\n".join(map(escape, layout.notes))
        lines.append(rf"\parbox{{{width}}}{{\footnotesize {notes}}}")
    return "\n".join([*lines, r"\end{table}"]) + "\n"
