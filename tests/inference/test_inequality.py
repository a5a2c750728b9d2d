import numpy as np
import pytest

from ivqte import IvqteWarning, ivate
from tests.support import IV, draw


def test_the_measures_equal_their_definitions():
    data = draw(outcome="skewed")
    found = ivate("y ~ d", data).distributions.inequality(0.2, 0.7)
    for arm, name in enumerate(("Y0", "Y1")):
        y = data.y[data.d == arm].to_numpy()
        low, high = np.quantile(y, [0.2, 0.7], method="inverted_cdf")
        gini = np.abs(y[:, None] - y).mean() / (2 * y.mean())
        np.testing.assert_allclose(found[name], [high - low, high / low, y.var(), gini])
    np.testing.assert_allclose(found.estimate, found.Y1 - found.Y0)


def test_the_standard_errors_match_the_spread():
    fits = (ivate(IV, draw(3000, seed, outcome="skewed", steepness=0.3)) for seed in range(150))
    estimates, errors = np.array(
        [f.distributions.inequality()[["estimate", "std_error"]] for f in fits]
    ).T
    ratios = np.sqrt((errors**2).mean(axis=1)) / estimates.std(axis=1)
    assert np.abs(ratios - 1).max() < 3.3 / np.sqrt(300)


def test_undefined_measures_are_missing_with_a_reason():
    with pytest.warns(IvqteWarning) as caught:
        found = ivate(IV, draw(2000, outcome="zeros")).distributions.inequality()
    assert found.std_error.isna().tolist() == [True, True, False, False]
    assert "ratio is undefined" in " ".join(str(warning.message) for warning in caught)
