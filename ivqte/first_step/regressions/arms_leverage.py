"""How the effects of several arms depend on the rows, for the correction in small samples.

Weighting by an estimated score, matching and adjusting all act like a regression on the covariates within
each arm. Such a regression takes the share h of a row's variance from its residual, and gives 1/K of that
back through the estimated effects of the rows that it is averaged over. The hat matrix c P, with
c = 1 - 1/√K, loses the same (1 - 1/K) h.
"""

import numpy as np

from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design
from ivqte.design.strata import small_strata
from ivqte.first_step.scores.multinomial import MultinomialScore
from ivqte.first_step.scores.score import Score
from ivqte.first_step.terms.candidates import Candidates
from ivqte.numerics.arrays import Floats, Ints, nests
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects, Within
from ivqte.variance.linearisation import FixedEffectHat, Hat, Linearisation, by_group, of_weights
from ivqte.variance.units import numbered


def linearisation(
    design: Design, outcomes: PotentialOutcomes, score: Score | None
) -> Linearisation:
    """With a column of loadings for each arm but the first."""
    ids, count = design.arm_ids.astype(np.intp), len(design.arms)
    shares = of_weights(outcomes.weights / np.array(outcomes.masses)[ids], np.ones(design.size))
    loadings = shares[:, None] * (np.eye(count)[ids, 1:] - (ids == 0)[:, None])
    columns, factors = _fitted_terms(design, score)
    strata = small_strata(design)
    # A factor that lies within the clusters takes nothing from their sums.
    clusters = strata.ids if strata else design.clusters
    cells = [
        numbered(count * f + ids) for f in factors if clusters is None or not nests(f, clusters)
    ]
    shrink, sizes, fixed_effects = 1 - count**-0.5, np.abs(shares), None
    if cells:
        cells.sort(key=np.max, reverse=True)
        within = Within(Effects(tuple(cells), tuple(int(each.max()) + 1 for each in cells)), sizes)
        fixed_effects = FixedEffectHat(within, np.full(design.size, shrink), sizes)

    def of_arm(rows: Ints) -> Hat:
        own = sizes[rows] / sizes[rows].sum()
        effects = fixed_effects.within.effects.take(rows) if fixed_effects else None
        slopes = Span.beside(columns[rows], own, effects).basis[:, not effects :]
        basis = np.column_stack([np.ones(len(rows)), slopes])
        scales = np.append(1 - shrink * bool(effects), np.full(slopes.shape[1], shrink))
        return Hat(basis * scales, basis * own[:, None])

    def hat() -> Hat:
        whole = by_group(design.arms, list(map(of_arm, design.arms)))
        return Hat(whole.left, whole.right, 1.0, fixed_effects)

    return Linearisation(loadings, count * (1 + columns.shape[1]), hat, fixed_effects)


def _fitted_terms(design: Design, score: Score | None) -> tuple[Floats, list[Ints]]:
    """The columns of every first step, and apart from them each row's level in each factor."""
    columns: dict[str, Floats] = {}
    factors: dict[tuple[str, ...], Ints] = {}
    for matrix in (design.covariates, *design.extras.values()):
        candidates = Candidates(matrix, design.weights)
        columns |= {n: c for n, c in matrix.by_name.items() if n not in candidates.in_factors}
        factors |= candidates.factors
        if matrix.effects:
            factors |= {
                (n,): i for n, i in zip(matrix.effects.names, matrix.effects.ids, strict=True)
            }
    added = np.empty((design.size, 0))
    if isinstance(score, MultinomialScore) and score.searched:
        added = score.basis[:, -score.searched :]
    return np.column_stack([added, *columns.values()]), list(factors.values())
