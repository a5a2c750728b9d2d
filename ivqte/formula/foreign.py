"""Formulas in other programs' notation: R's, fixest's and linearmodels' are read, and Stata's is
translated in an error."""

import re
from collections.abc import Collection, Iterator

from ivqte.errors import IvqteError, listing
from ivqte.formula import syntax
from ivqte.formula.expressions import QUOTED
from ivqte.formula.syntax import Term

DOT = "\N{MIDDLE DOT}"  # stands in for "." while the other roles are found
FOR_SEVERAL = 'Several treatments work with method="ivqr" and method="2sls".'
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

    meant = re.sub(r"\bc\.(\w+)(##?)c\.\1\b", square, text)
    meant = re.sub(f"{QUOTED}|{_STATA}|##?", factor, meant)
    bare = re.sub(rf"{QUOTED}|\w\([^()]*\)", "", text)  # inside a call, c.x may be the user's own
    if meant != text and ("#" in bare or re.search(_STATA, bare)):
        raise IvqteError(f'This is Stata\'s notation for factors. Here, write "{meant.strip()}".')


def in_two_parts(text: str, *, several: bool) -> tuple[str, list[str], tuple[Term, ...]]:
    """A formula with a second ~ as R's ivreg would have it, its fixed effects and its instruments.

    fixest writes `y ~ x | fe | d ~ z`, and linearmodels `y ~ 1 + x + [d ~ z]`.
    """
    outcome, *sides = syntax.split(text, "~")
    if len(sides) < 2:
        return text, [], ()
    if len(sides) > 2:
        raise _two_stages("has more than two ~")
    covariates, effects, treatments, instruments = _parts(sides)
    exogenous, endogenous, excluded = (
        syntax.parse_side(syntax.expand_dot(part.strip() or "1", [DOT]))
        for part in (covariates, treatments, instruments)
    )
    if not (endogenous.terms and excluded.terms):
        raise _two_stages("names no treatment or no instrument around its second ~")
    for role, side in (("treatment", endogenous), ("instrument", excluded)):
        if both := syntax.spell([term for term in side.terms if term in exogenous.terms]):
            raise IvqteError(f"{both[0]!r} is both the {role} and a covariate. Remove it from one.")
    if exogenous.drops_constant:
        raise syntax.needs_constant(covariates)
    first = min(endogenous.terms, key=len)
    stray = [t for t in endogenous.terms if all(first[0].names.isdisjoint(f.names) for f in t)]
    if stray and not several:
        raise IvqteError(
            f"{listing(syntax.spell([first, *stray]))} are each instrumented, and this method "
            f"takes one treatment. Keep one, with any interactions of it. {FOR_SEVERAL}"
        )
    # A 1 on each side says that every term after the bar is an instrument.
    formula = f"{outcome}~ 1 + {treatments} + ({covariates}) | 1 + {instruments} + ({covariates})"
    return formula, [part for part in effects if part.strip() not in ("0", "1")], excluded.terms


def _parts(sides: list[str]) -> tuple[str, list[str], str, str]:
    """The covariates, fixed effects, treatments and instruments, from the text after each ~."""
    masked = re.sub(QUOTED, lambda match: "_" * len(match[0]), right := "~".join(sides))
    if block := re.search(r"(?:^|\+)\s*\[(.*~.*?)\]\s*(?=[+|]|$)", masked, re.DOTALL):
        treatments, instruments = syntax.split(right[slice(*block.span(1))], "~")
        covariates, *effects = syntax.split(right[: block.start()] + right[block.end() :], "|")
    else:
        (*before, treatments), (instruments, *after) = (syntax.split(s, "|") for s in sides)
        if not before:
            raise _two_stages("has two ~ and nothing to set the first stage apart")
        covariates, effects = before[0], before[1:] + after
    return covariates.strip().removeprefix("+").strip() or "1", effects, treatments, instruments


def _two_stages(fault: str) -> IvqteError:
    return IvqteError(
        f'The formula {fault}. Write "y ~ d | z + x", or fixest\'s "y ~ x | fe | d ~ z", or '
        'linearmodels\' "y ~ 1 + x + [d ~ z]".'
    )


def readings(outcome: str, parts: list[str]) -> Iterator[tuple[str, str]]:
    """What a formula with two bars may mean, and the unambiguous formula for each meaning."""
    left, right = (_terms(part) for part in parts[:2])
    effects = " + ".join(part.strip().replace("**", "^") for part in parts[2:])
    covariates = [term for term in left if term in right] or [*left[1:], *right[1:]]
    treatments, instruments = ([t for t in side if t not in covariates] for side in (left, right))
    first_stage = f"{' + '.join(treatments)} ~ {' + '.join(instruments)}"
    controls = " + ".join(dict.fromkeys(covariates)) or "1"
    formula = f"{outcome} ~ {controls} | {effects} | {first_stage}"
    yield "If the last part holds fixed effects", formula
    if len(parts) == 3:
        covariates, treatments, instruments = map(_terms, parts)
        if len(instruments) != 1:  # the short form takes only the first term for an instrument
            treatments = [*treatments, *covariates] if covariates else ["1", *treatments]
            instruments = instruments if covariates else ["1", *instruments]
        formula = f"{outcome} ~ {' + '.join(treatments)} | {' + '.join(instruments + covariates)}"
        yield "If the parts are covariates, treatment and instruments", formula


def _terms(part: str) -> list[str]:
    return [term for term in map(str.strip, syntax.split(part, "+")) if term not in ("", "0", "1")]
