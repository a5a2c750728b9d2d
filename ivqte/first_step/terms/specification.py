"""The terms that a search chose: as columns, and in words."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivqte.errors import in_words
from ivqte.first_step.terms.candidates import Block, Candidates
from ivqte.formula.terms import Matrix

_NAMED_STEPS = 3  # a note counts the steps in a variable that has more
_LEVEL = re.compile(r"(?<=[\w)`])\[.*?\](?=:|$)")  # the [T.b] of C(g)[T.b], or the [2] of a basis


def term_names(columns: Iterable[str]) -> list[str]:
    """The terms that these columns belong to, each once, as a note should name them.

    >>> term_names(["x", "C(g)[T.1]", "C(g)[T.2]", "x:C(g)[T.1]", "x:C(g)[T.2]"])
    ['x', 'C(g)', 'x:C(g)']
    """
    return list(dict.fromkeys(map(term_name, columns)))


def term_name(column: str) -> str:
    return _LEVEL.sub("", column)


@dataclass(frozen=True)
class Specification:
    """The covariates, and the blocks that were added to them. It holds no data, so a bootstrap
    draw builds the same terms from its own rows."""

    in_factors: frozenset[str]  # the columns of factors that have three levels or more
    blocks: tuple[Block, ...] = ()
    is_recalibrated: bool = False  # for a score

    @staticmethod
    def linear(candidates: Candidates) -> "Specification":
        return Specification(frozenset(candidates.in_factors))

    def plus(self, blocks: Sequence[Block]) -> "Specification":
        return replace(self, blocks=(*self.blocks, *blocks))

    def recalibrated(self) -> "Specification":
        return replace(self, is_recalibrated=True)

    @property
    def is_enlarged(self) -> bool:
        return bool(self.blocks) or self.is_recalibrated

    @property
    def width(self) -> int:
        """The number of added columns."""
        return sum(block.width for block in self.blocks)

    def matrix(self, candidates: Candidates) -> Matrix:
        """The covariates' columns, and then each block's."""
        linear = candidates.matrix
        names = (*linear.names, *(label for block in self.blocks for label in _labels(block)))
        values = np.vstack([linear.values.T, candidates.values(self.blocks)]).T
        return Matrix(values, names, tuple(range(len(names))), linear.effects)

    @property
    def description(self) -> str:
        return f"the covariates, with {described(self.blocks)}" if self.blocks else "the covariates"


def _labels(block: Block) -> list[str]:
    """The names of a block's columns in a table of coefficients."""
    if block.cuts:
        sides = zip(block.names, block.cuts, strict=True)
        return [f"step({' and '.join(f'{name} = {cut:.4g}' for name, cut in sides)})"]
    if block.spline:
        return [" × ".join(block.names)] * block.width
    base = ":".join(f"{'scaled' if block.raw else 'rank'}({name})" for name in block.names)
    return [base if power == 1 else f"{base}^{power}" for power in block.powers]


def described(blocks: Sequence[Block]) -> str:
    """The blocks in words, with each factor named once."""
    curves, products = list[str](), list[str]()
    steps: dict[str, list[str]] = {}
    for block in blocks:
        variables = " × ".join(map(term_name, block.names))
        if not block.cuts:
            (products if block.is_product else curves).append(variables)
        elif step := _step(block):
            steps.setdefault(variables, []).append(step)
    parts = [f"curvature in {in_words(dict.fromkeys(curves))}"] if curves else []
    if products := list(dict.fromkeys(products)):
        parts.append(f"the interaction{'s' if products[1:] else ''} {in_words(products)}")
    named = [step for cuts in steps.values() if len(cuts) <= _NAMED_STEPS for step in cuts]
    if places := [f"at {step}" for step in dict.fromkeys(named)]:
        parts.append(f"{'steps' if places[1:] else 'a step'} {in_words(places)}")
    counts = {variables: len(cuts) for variables, cuts in steps.items()}
    parts += [f"{n} steps in {variables}" for variables, n in counts.items() if n > _NAMED_STEPS]
    return ", and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _step(block: Block) -> str:
    """Where a step lies. One in a factor's dummy alone is that dummy, and needs no words."""
    sides = dict(zip(block.names, block.cuts, strict=True))
    dummies = [name for name, cut in sides.items() if cut in (0, 1) and _LEVEL.search(name)]
    cuts = " and ".join(f"{name} = {cut:.4g}" for name, cut in sides.items() if name not in dummies)
    return " by ".join([cuts, *term_names(dummies)]) if cuts else ""
