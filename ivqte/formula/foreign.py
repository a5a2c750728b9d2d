"""Formulas in other programs' notation: R's dotted names are read, and the rest is translated."""

import re
from collections.abc import Collection, Iterator

from ivqte.errors import IvqteError
from ivqte.formula import syntax
from ivqte.formula.syntax import QUOTED

_DOTTED = r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+"
_STATA = r"(?<![\w.])(?P<prefix>i|c|ib\d+)\.(?P<name>\w+)(?![\w.(])"


def with_dotted_names(text: str, columns: Collection[str]) -> str:
    """Put backticks round each column such as hh.income, which Python takes for an attribute."""

    def quoted(match: re.Match[str]) -> str:
        parts = match[0].split(".")
        called = text[match.end() :].lstrip().startswith("(")
        for count in range(len(parts) - called, 1, -1):
            if (name := ".".join(parts[:count])) in columns and match[0][0] not in "`'\"":
                return f"`{name}`{match[0][len(name) :]}"
        return match[0]

    return re.sub(f"{QUOTED}|{_DOTTED}", quoted, text) if "." in text else text


def refuse_stata(text: str, columns: Collection[str]) -> None:
    def factor(match: re.Match[str]) -> str:
        if match["name"] not in columns or match["prefix"] in columns:
            return {"##": " * ", "#": ":"}.get(match[0], match[0])
        base = match["prefix"].removeprefix("ib").removeprefix("i")
        contrast = f", contr.treatment({base})" if base else ""
        return match["name"] if base == "c" else f"C({match['name']}{contrast})"

    def square(match: re.Match[str]) -> str:
        return f"({match[1]} + I({match[1]}**2))" if match[2] == "##" else f"I({match[1]}**2)"

    own = re.sub(r"\bc\.(\w+)(##?)c\.\1\b", square, text)
    own = re.sub(f"{QUOTED}|{_STATA}|##?", factor, own)
    bare = re.sub(rf"{QUOTED}|\w\([^()]*\)", "", text)  # inside a call, c.x may be the user's own
    if own != text and ("#" in bare or re.search(_STATA, bare)):
        raise IvqteError(f'This is Stata\'s notation for factors. Here, write "{own.strip()}".')


def readings(outcome: str, sides: list[list[str]]) -> Iterator[tuple[str, str]]:
    """What a formula in three parts may mean, and how each is written here."""
    pieces = [piece.strip() for side in sides for piece in side]
    if len(sides) == 1:
        left, right = pieces[:2]
        effects = _effects(pieces[2:])
        repeats = len(_terms(left)) > 1 and set(_terms(left)) & set(_terms(right))
        formula = f"{outcome} ~ {' + '.join([left, *effects * bool(repeats)])} | {' + '.join([right, *effects])}"
        yield "If the last part holds fixed effects", formula
    covariates = [*(_terms(pieces[0]) if pieces[2:] else []), *_effects(pieces[1:-2])]
    treatments, instruments = _terms(pieces[-2]), _terms(pieces[-1])
    if len(sides) > 1 or len(pieces) == 3:
        ours = len(instruments) == 1
        left = " + ".join(
            treatments if ours else [*treatments, *covariates] if covariates else ["1", *treatments]
        )
        right = " + ".join([*["1"] * (not ours and not covariates), *instruments, *covariates])
        order = "covariates, treatment and instruments" if len(sides) == 1 else "fixest's"
        yield f"If the parts are {order}", f"{outcome} ~ {left} | {right}"


def _terms(part: str) -> list[str]:
    return [
        term for piece in syntax.split(part, "+") if (term := piece.strip()) not in ("", "0", "1")
    ]


def _effects(parts: list[str]) -> list[str]:
    """In fixest, a^b is the cells of two factors."""
    return [
        ":".join(
            name if name.startswith("C(") else f"C({name})"
            for name in map(str.strip, term.split("**"))
        )
        for part in parts
        for term in _terms(part)
    ]
