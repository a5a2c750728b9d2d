import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

from ivqte import IvqteError, IvqteWarning, ivate, ivqte, table
from tests.support import IV, QUARTILES, assert_same, draw, for_calls

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def grouped(**features):
    data = draw(1200, **features)
    return data.assign(g=np.where(data.index % 2, "m", "f"), w=data.y**2, b=data.y > 1.5)


@for_calls()
def test_each_group_is_fitted_as_its_subset_would_be(call):
    data = grouped(instrument=call.instrument)
    fits = call(data, by="g", subset="x1 > -1")
    assert list(fits) == ["f", "m"]
    assert_same(fits["m"], call(data, subset="x1 > -1 and g == 'm'"))


def test_outcomes_and_groups_together():
    data = grouped()
    fits = ivqte("y + log(w) ~ d | z + x1 + x2", data, quantiles=QUARTILES, by="g")
    assert_same(
        fits["log(w)", "f"],
        ivqte("log(w) ~ d | z + x1 + x2", data[data.g == "f"], quantiles=QUARTILES),
    )
    assert fits.tidy().groupby(["outcome", "g"]).size().tolist() == [3] * 4
    assert str(pickle.loads(pickle.dumps(fits))) == str(fits) == str(table(fits))
    with pytest.raises(TypeError):
        fits["y", "f"] = None


def test_a_plot_has_one_band_for_each_group_and_its_legend_in_order():
    fits = ivqte(IV, grouped(), quantiles=QUARTILES, by="g")
    axes = fits.plot(labels={"g = f": "Women", "g = m": "Men"}, colors=["red", "blue"], mean=True)
    assert [t.get_text() for t in axes.get_legend().texts] == [
        "Women",
        "Men",
        "Mean effect",
        "95% pointwise",
    ]
    assert len(axes.collections) == 2
    assert [line.get_color() for line in axes.lines if line.get_gid() == "estimate"] == [
        "red",
        "blue",
    ]
    plt.close("all")


def test_rows_without_a_group_are_counted():
    data = grouped().assign(g=lambda rows: rows.g.mask(rows.index < 7))
    with pytest.warns(IvqteWarning, match="7 rows with no value of g"):
        assert sum(fit.nobs for fit in ivate(IV, data, by="g").values()) == 1193


@pytest.mark.parametrize(
    ("by", "message"),
    [("z", "For z = 0: "), ("x1", "1,200 groups"), (3, "names of columns"), ("gg", "gg")],
)
def test_bad_groups_are_refused(by, message):
    with pytest.raises(IvqteError, match=message):
        ivate(IV, grouped(), by=by)


def test_groups_keep_distinct_names_with_no_python():
    data = grouped().assign(near=lambda rows: 1234567.5 + rows.index % 2)
    assert "near = 1234567.5,near = 1234568.5" in ivate(IV, data, by="near").summary().to_csv()
    assert "x1 > 0 = no,x1 > 0 = yes" in ivate(IV, data, by="I(x1 > 0)").summary().to_csv()
