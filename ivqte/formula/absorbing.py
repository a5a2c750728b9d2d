"""What `absorb=` names, as terms of one factor each."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.formula import syntax
from ivqte.formula.expressions import QUOTED
from ivqte.formula.syntax import Factor, Term

CELLS = "_cells"


def cells(*columns: Any) -> pd.Series:
    """One category for each combination that occurs, named as in "north, 1990"."""
    ids = np.zeros(len(columns[0]), dtype=np.int64)
    names: list[list[str]] = [[]]
    for column in columns:
        codes, values = pd.factorize(pd.Series(column), use_na_sentinel=False)
        ids, pairs = pd.factorize(ids * len(values) + codes)
        labels = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values]
        labels = [repr(label) if "," in label else label for label in labels]
        parents_and_levels = (divmod(pair, len(values)) for pair in pairs.tolist())
        names = [[*names[parent], labels[level]] for parent, level in parents_and_levels]
    levels, places = np.unique([", ".join(name) for name in names], return_inverse=True)
    return pd.Series(pd.Categorical.from_codes(places[ids], levels))


def texts(absorb: Any) -> list[str]:
    """The argument as a list of sums of factors."""
    given = [] if absorb is None else [absorb] if isinstance(absorb, str) else absorb
    if not (isinstance(given, list | tuple) and all(isinstance(text, str) for text in given)):
        raise IvqteError(
            'absorb= takes names of columns, as in absorb="firm + year", and not a '
            f"{type(absorb).__name__} of values. Add the ids to the data as a column."
        )
    if not all(text.strip() for text in given):
        raise IvqteError('absorb= is empty. Name a column, as in absorb="firm", or leave it out.')
    return list(given)


def parse(text: str) -> list[Term]:
    """`a^b`, `a:b` and `a#b` are the cells of two factors, as in fixest and in Stata."""
    bare = re.sub(rf"{QUOTED}|\([^()]*\)", "", text)
    if "[" in bare or re.search(r"(?<![\w.])c\.\w", bare):
        raise IvqteError(
            f"{text.strip()!r} gives each level a slope of its own, and only levels can be absorbed. "
            "Write the slopes among the covariates, as in C(firm):year."
        )
    if re.search(r"[~|]|##|(?<![\w.])\.(?!\w)|(?<!\*)\*(?!\*)|-", bare.strip().removeprefix("~")):
        raise IvqteError(
            f'{text.strip()!r} is not a sum of factors. Write, say, "firm + year", and '
            '"firm^year" for their cells.'
        )
    # By now ^ has become **. Inside a call it is a power, and stays.
    crossings = {"**": ":", "#": ":"}
    text = re.sub(rf"{QUOTED}|\([^()]*\)|\*\*|#", lambda m: crossings.get(m[0], m[0]), text)
    return [(_factor(term),) for term in syntax.parse_side(text.strip().removeprefix("~")).terms]


def joined_by_colon(text: str) -> list[Term]:
    """The products that are written as in a formula, where a number among them means a slope."""
    parts = syntax.summands(text.strip().removeprefix("~"))
    written = (part for part in parts if ":" in part and not re.search(r"\*\*|#", part))
    return [term for part in written for term in syntax.parse_side(part).terms if term[1:]]


def _factor(term: Term) -> Factor:
    inner = [re.sub(r"^C\(([^,]*)\)$", r"\1", str(factor)) for factor in term]
    text = f"{CELLS}({', '.join(inner)})" if inner[1:] else inner[0]
    return Factor(f"C({text})", False)


def title(term: Term) -> list[str]:
    """What an absorbed term crosses."""
    text = term[0].text[2:-1]
    parts = text[len(CELLS) + 1 : -1].split(", ") if text.startswith(f"{CELLS}(") else [text]
    return [part.replace("`", "") for part in parts]


def written(absorbed: Sequence[Term]) -> str:
    """As `absorb=` takes them."""
    texts = (term[0].text[2:-1] for term in absorbed)
    return " + ".join(
        re.sub(rf"^{CELLS}\((.*)\)$", lambda m: m[1].replace(", ", "^"), t) for t in texts
    )
