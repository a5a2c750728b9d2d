import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from ivqte import IvqteError, describe
from tests.support import IV, draw, note


def test_means_deviations_and_welchs_t():
    data = draw()
    rows = describe(data, "y + x1", by="d").tidy().set_index(["variable", "group"])
    treated, others = data.y[data.d == 1], data.y[data.d == 0]
    assert rows.loc[("y", "1"), ["count", "mean", "std_dev"]].tolist() == pytest.approx(
        [len(treated), treated.mean(), treated.std()]
    )
    welch = stats.ttest_ind(treated, others, equal_var=False).statistic
    assert rows.loc[("y", "Diff."), "statistic"] == pytest.approx(welch)


def test_weights_and_clusters():
    data = draw(weighted=True)
    row = describe(data, "y", by="d", weights="w", cluster="school").tidy().iloc[-1]
    options = {"groups": data.school, "use_correction": False}
    peer = smf.wls("y ~ d", data, weights=data.w).fit(cov_type="cluster", cov_kwds=options)
    groups = data.school.nunique()
    assert row["mean"] == pytest.approx(peer.params["d"])
    assert row.statistic == pytest.approx(peer.tvalues["d"] * np.sqrt((groups - 1) / groups))


def test_missing_values_leave_their_own_row_and_categories_become_shares():
    data = draw().assign(x1=lambda r: r.x1.where(r.index >= 10), g=np.resize(["a", "b", "b"], 600))
    shown = describe(data, ["y", "center(x1)", "g"])
    rows = shown.tidy().set_index("variable")
    assert rows["count"].to_dict() == {"y": 600, "center(x1)": 590, "g: a": 600, "g: b": 600}
    assert rows["mean"]["g: a"] == pytest.approx(1 / 3)
    assert "center(x1): 10" in note(shown)


def test_a_formula_groups_by_instrument_and_treatment():
    data = draw()
    expected = describe(data, ["d", "y", "x1", "x2"], ["z", "d"])
    # A formula says which of them are covariates, and so belong in the joint test.
    assert describe(IV, data).tidy().equals(expected.tidy())


def test_too_many_groups():
    with pytest.raises(IvqteError, match=r"600 values.*I\(x1 > "):
        describe(draw(), "y", by="x1")
