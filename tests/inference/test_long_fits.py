"""What saves memory on many rows must change no number."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks import untidy
from ivqte import Known, ivqte
from ivqte.numerics import linalg
from ivqte.variance import estimation
from ivqte.variance.sandwich import Variance
from tests.support import IV, NO_IV, draw

DENSE = np.arange(4, 17) / 20  # so close that the planes cross


def _only_for_checks(covariance):
    def guarded(variance, influence, term_of=None):
        assert term_of is None, "the estimates' covariance was not streamed"
        return covariance(variance, influence)

    return guarded


@pytest.mark.parametrize(
    ("formula", "method", "keywords"),
    [
        (IV, "weighting", {}),
        (IV, "weighting", {"propensity": Known(0.5), "target": "treated"}),
        (IV, "weighting", {"propensity": "series", "projection": "series"}),
        ("I(y.round(1)) ~ d + x1", "weighting", {"ties": "interpolate"}),
        ("I(y.clip(lower=1)) ~ d + x1", "weighting", {}),
        (IV, "kappa", {}),
        (NO_IV, "kappa", {}),
        (NO_IV, "kappa", {"absorb": "school"}),
        ("I(y.clip(lower=1).round()) ~ d", "kappa", {}),
    ],
)
def test_the_streamed_covariance_is_the_influence_functions(formula, method, keywords, monkeypatch):
    data = draw(1500).assign(school=lambda rows: rows.school % 4)
    keywords = {"weights": 1 + data.x2, "vcov": "analytic", **keywords}
    whole = ivqte(formula, data, method, DENSE, **keywords)
    monkeypatch.setattr(estimation, "LONG", 0)
    monkeypatch.setattr(Variance, "covariance", _only_for_checks(Variance.covariance))
    streamed = ivqte(formula, data, method, DENSE, **keywords)
    np.testing.assert_allclose(streamed.cov, whole.cov, rtol=1e-8, atol=1e-13)
    assert streamed.findings == whole.findings


@pytest.mark.parametrize("method", ["weighting", "kappa", "matching"])
def test_a_score_that_keeps_no_basis_gives_the_same(method, monkeypatch):
    data = untidy.life_cycle(np.random.default_rng(0), 600)
    data["z"] = data.d
    kept = ivqte("y ~ d | z + .", data, method, 0.5)
    monkeypatch.setattr(linalg, "MOST_KEPT", 0)
    monkeypatch.setattr(estimation, "LONG", 0)
    made = ivqte("y ~ d | z + .", data, method, 0.5)
    assert isinstance(made._record.rows.score.basis, linalg.Mapped)
    assert "curvature" in str(made)
    for fit in (made, pickle.loads(pickle.dumps(made))):
        pd.testing.assert_frame_equal(fit.tidy(), kept.tidy())
        pd.testing.assert_frame_equal(fit.diagnostics().propensity, kept.diagnostics().propensity)


@pytest.mark.parametrize("keywords", [{"propensity": "kernel"}, {"absorb": "site"}])
def test_a_score_that_cannot_be_streamed_keeps_its_error(keywords, monkeypatch):
    data = draw(2600, instrument=False).assign(site=lambda rows: rows.index % 130)
    keywords = {"quantiles": 0.5, "vcov": "analytic", **keywords}
    whole = ivqte(NO_IV, data, **keywords)
    monkeypatch.setattr(estimation, "LONG", 0)
    np.testing.assert_allclose(ivqte(NO_IV, data, **keywords).cov, whole.cov, rtol=1e-8)
