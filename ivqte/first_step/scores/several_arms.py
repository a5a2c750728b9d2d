"""The default score of several arms: a multinomial logit that checks itself pair by pair.

If it is right, the rows of any two arms follow a binary logit in the same terms (Begg and Gray 1984). So
each pair gets the binary score's test and search, and the multinomial logit takes every term that some
pair needs. All pairs are tested, so nothing depends on which arm is the base.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.several_arms import pair
from ivqte.errors import IvqteError
from ivqte.first_step.models import Logit, Model
from ivqte.first_step.scores import specification_search
from ivqte.first_step.scores.multinomial import MultinomialScore, multinomial
from ivqte.first_step.scores.score import DEFAULT_TRIM
from ivqte.first_step.scores.specification_search import Enlarged
from ivqte.first_step.scores.specification_test import LEVEL
from ivqte.first_step.terms.added import as_specification
from ivqte.first_step.terms.candidates import CUBIC, INDEX, Block, Candidates
from ivqte.first_step.terms.specification import Specification, described
from ivqte.formula.terms import Matrix


def pairs(design: Design) -> list[Design]:
    return [pair(design, *arms)[0] for arms in combinations(range(len(design.arms)), 2)]


def fit(design: Design, model: Model) -> MultinomialScore:
    if not isinstance(model, Logit) or model.recalibrated:
        raise IvqteError(
            "With several arms the score is a multinomial logit. Leave propensity= out, or give its "
            'terms, as in Logit("x1 + x2"). If the chances differ by stratum, put the strata in absorb=.'
        )
    linear = multinomial(design, design.terms(model.terms), model.terms or "the covariates")
    if isinstance(model, Enlarged):
        return _enlarged(design, linear, model.specification)
    if model.added:
        return _enlarged(design, linear, as_specification(model, next(_candidates(design, linear))))
    return linear


def checked(design: Design, log: Log) -> tuple[Enlarged, MultinomialScore]:
    """The terms that the pairs' searches choose, and the score on them. The test's level is shared."""
    linear = multinomial(design, design.covariates, "the covariates")
    chosen = plain = Specification.linear(Candidates(design.covariates, design.weights))
    if linear.certain.any():  # those rows will be trimmed, and the others are tested then
        return Enlarged(specification=plain), linear
    said = Log()
    for each in (designs := pairs(design)):
        found = specification_search.checked_logit(each, said, LEVEL / len(designs))[0]
        # A link of its own for each pair would make no multinomial, so a curve in the index stands in.
        curve = [Block((INDEX,), CUBIC)] * found.specification.is_recalibrated
        blocks = dict.fromkeys([*found.specification.blocks, *curve])
        chosen = chosen.plus([block for block in blocks if block not in chosen.blocks])
    doubts = [finding for finding in said.findings if finding.warns][:1]  # one pair speaks for all
    log.add(*doubts)
    if not chosen.blocks:
        return Enlarged(specification=plain), linear
    score = _enlarged(design, linear, chosen)
    lost, as_linear = (np.sum(each.least_chance < DEFAULT_TRIM) for each in (score, linear))
    if doubts and lost > as_linear:  # as when classes were assigned, and the terms memorise them
        return Enlarged(specification=plain), linear
    if score.certain.any():
        log.warn(
            "score",
            f"The data reject the score for {design.assignment_name}: it misses {described(chosen.blocks)}, "
            "but those terms would rule out an arm for some rows.",
            'Add adjust=".", or give the score its terms with Logit("...").',
        )
        return Enlarged(specification=plain), linear
    log.note("score", "The data reject a multinomial logit that is linear in the covariates.")
    return Enlarged(specification=chosen), score


def _candidates(design: Design, linear: MultinomialScore) -> Iterator[Candidates]:
    """For each pair of arms, the covariates with that pair's index."""
    logs = np.log(np.maximum(linear.chances, np.finfo(float).tiny))
    for a, b in combinations(range(len(design.arms)), 2):
        yield Candidates(design.covariates, design.weights, logs[:, b] - logs[:, a])


def _enlarged(design: Design, linear: MultinomialScore, terms: Specification) -> MultinomialScore:
    """A block in the index enters once for each pair."""
    if not terms.blocks:
        return linear
    columns = [design.covariates.values.T]
    for place, candidates in enumerate(_candidates(design, linear)):
        known = (block for block in terms.blocks if set(block.names) <= candidates.columns.keys())
        columns.append(candidates.values([b for b in known if INDEX in b.names or not place]))
    places = tuple(range(len(values := np.vstack(columns))))
    matrix = Matrix(values.T, tuple(map(str, places)), places, design.effects)
    return multinomial(design, matrix, terms.description, len(design.covariates.names))
