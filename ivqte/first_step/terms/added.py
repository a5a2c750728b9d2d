"""The terms of an enlarged score as `Logit(added=...)` takes them, and back again.

A term is a tuple of its kind and its variables, such as ("product", "age", "C(site)"). A step gives each
variable its threshold, as in ("step", "age", 65.0). A factor is named whole.
"""

from collections.abc import Iterator
from itertools import product

from ivqte.errors import IvqteError, suggest
from ivqte.first_step.models import Added, Logit
from ivqte.first_step.terms.candidates import CUBIC, INDEX, Block, Candidates
from ivqte.first_step.terms.specification import Specification, term_name

# Each kind's powers, and whether they are of the clipped value and not of the rank.
_KINDS = {
    "rank cubic": (CUBIC, False),
    "rank quintic": ((4, 5), False),
    "rank square": ((2,), False),
    "rank product": ((1,), False),
    "square": ((2,), True),
    "product": ((1,), True),
}


def as_logit(specification: Specification) -> Logit:
    kinds = {form: kind for kind, form in _KINDS.items()}
    added: list[Added] = []
    for block in specification.blocks:
        names = [term_name(n) if n in specification.in_factors else n for n in block.names]
        if block.cuts:
            added.append(
                ("step", *(x for pair in zip(names, block.cuts, strict=True) for x in pair))
            )
        else:
            added.append((kinds[block.powers, block.raw], *names))
    return Logit(added=tuple(dict.fromkeys(added)), recalibrated=specification.is_recalibrated)


def as_specification(model: Logit, candidates: Candidates) -> Specification:
    blocks = tuple(block for term in model.added for block in _blocks(term, candidates))
    linear = Specification.linear(candidates)
    return linear.plus(blocks).recalibrated() if model.recalibrated else linear.plus(blocks)


def _blocks(term: Added, candidates: Candidates) -> Iterator[Block]:
    kind, *rest = term
    names, cuts = (rest[::2], tuple(map(float, rest[1::2]))) if kind == "step" else (rest, ())
    powers, raw = _KINDS.get(str(kind), ((1,), False))
    for columns in product(*(_columns(str(name), candidates) for name in names)):
        yield Block(columns, powers, raw, cuts)


def _columns(name: str, candidates: Candidates) -> list[str]:
    every = candidates.columns
    if columns := [name] if name in every else [c for c in every if term_name(c) == name]:
        return columns
    known = [term_name(column) for column in every]
    hint = "It takes two covariates or more." if name == INDEX else suggest(name, known)
    raise IvqteError(
        f"Logit(added=...) names {name!r}, which is not among the score's terms. {hint}"
    )
