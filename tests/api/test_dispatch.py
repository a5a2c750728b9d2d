"""The toy estimator of the architecture page is all that a new method takes."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf

from ivqte import IvqteError, ivate, ivqte
from ivqte.api import dispatch
from tests.support import IV, ROOT, draw
from tests.test_manual import blocks


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    names = {"__name__": __name__}
    exec(blocks(ROOT / "docs" / "architecture.md", "python")[0], names)
    monkeypatch.setitem(dispatch.METHODS, "toy", {"ivate": names["MeanGap"]})


def test_it_gets_clusters_the_bootstrap_a_table_and_storage():
    data = draw(clustered=True).assign(y=lambda rows: np.exp(rows.y))
    fit = ivate("y ~ d", data, "toy", scale="log", cluster="school")
    peer = smf.ols("np.log(y) ~ d", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.school, "use_correction": False}
    )
    count = data.school.nunique()
    assert fit.params["d"] == pytest.approx(peer.params["d"])
    assert fit.std_errors["d"] == pytest.approx(peer.bse["d"] * np.sqrt(count / (count - 1)))
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit.without_data()) == str(fit)
    resampled = ivate("y ~ d", data, "toy", scale="log", cluster="school", vcov="bootstrap")
    assert resampled.std_errors["d"] == pytest.approx(fit.std_errors["d"], rel=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: ivate("y ~ d", data, "toy", scale="lgo"), "Did you mean 'log'"),
        (lambda data: ivate("y ~ d", data, "toy", trim=0.1), "would ignore trim="),
        (lambda data: ivate("y ~ d", data, scale="log"), "or use method='toy'"),
        (lambda data: ivate(IV, data, "toy"), "takes no instrument"),
        (lambda data: ivate("y ~ d + x1", data, "toy"), "takes no covariates"),
        (lambda data: ivqte("y ~ d", data, np.array([0.25, 0.5])), "looks like quantiles"),
        (lambda data: ivqte("y ~ d", data, "toy"), r"Call ivate\("),
    ],
)
def test_its_keywords_and_needs_are_checked_by_their_declarations(call, message):
    with pytest.raises(IvqteError, match=message):
        call(draw())
