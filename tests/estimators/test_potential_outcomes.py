"""An effect is a contrast of any two arms' distributions."""

from dataclasses import replace

import numpy as np
import pytest

from ivqte import ivate, ivqte
from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.first_step.scores.score import Score
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units
from tests.support import effect


@pytest.mark.parametrize("quantiles", [None, np.array([0.3, 0.6])])
@pytest.mark.parametrize("pair", [(0, 1), (0, 2), (1, 2)])
def test_among_three_arms_a_contrast_is_the_fit_to_its_two(pair, quantiles):
    rng, size = np.random.default_rng(0), 900
    arm = rng.integers(0, 3, size)
    outcome, even = arm + (1 + arm) * rng.normal(size=size), np.full(size, 1 / size)
    total = Reweighted(even, 0 * even, even, Score(even, "known", None))
    outcomes = PotentialOutcomes(outcome, arm, even, total, Variance(Units()), contrast=(0, 0, 0))
    outcomes = replace(outcomes, contrast=tuple(np.eye(3)[pair[1]] - np.eye(3)[pair[0]]))
    errors = outcomes.variance.errors(outcomes.effect_influence(quantiles, Log()))

    rows = np.isin(arm, pair)
    data, plain = {"y": outcome[rows], "d": arm[rows] == pair[1]}, {"vcov": "analytic"}
    if quantiles is None:
        expected = ivate("y ~ d", data, **plain)
    else:
        expected = ivqte("y ~ d", data, quantiles=quantiles, **plain)
    np.testing.assert_allclose(np.c_[outcomes.effect(quantiles), errors], effect(expected))
