import matplotlib.pyplot as plt
import numpy as np
import pytest

from ivqte import IvqteError, ivate, ivqte
from tests.support import IV, NO_IV, QUARTILES, draw, for_calls


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_effect_plot_draws_the_estimates_and_both_bands():
    fit = ivqte(IV, draw(), quantiles=QUARTILES)
    axes = fit.plot()
    np.testing.assert_array_equal(
        axes.lines[-1].get_xydata(), np.column_stack([QUARTILES, fit.params])
    )
    for area, bounds in zip(axes.collections, (fit.conf_int(), fit.band()), strict=True):
        heights = area.get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (bounds.lower.min(), bounds.upper.max())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Quantile", "Effect of d on y")
    assert legend(axes) == ["Estimate", "95% pointwise", "95% uniform band"]


def test_several_fits_share_an_axis_in_different_colours_and_dashes():
    axes = ivqte(IV, draw()).plot(label="IV")
    assert ivate(NO_IV, draw()).plot(ax=axes, band=None) is axes
    first, second = (line for line in axes.lines if line.get_gid())
    assert first.get_color() != second.get_color()
    assert first.get_linestyle() != second.get_linestyle()
    assert second.get_xdata().tolist() == pytest.approx([0.1, 0.9])


@for_calls()
def test_every_kind_that_applies_is_labelled(call):
    fit = call(draw().assign(b=lambda rows: rows.y > 1.5))
    for kind in (
        "effect",
        "overlap",
        "balance",
        "coefficients",
        *([] if call.conditional else ["distributions"]),
    ):
        assert all(axes.get_xlabel() and axes.has_data() for axes in np.ravel(fit.plot(kind)))


def test_an_unbounded_set_is_marked():
    assert "Unbounded" in legend(ivqte(IV, draw(compliers=0.01)).plot(band="weak_iv"))


def test_dollars_and_underscores_are_plain_text():
    data = draw().rename(columns={"y": r"$\bad$ pay"})
    axes = ivqte(r"`$\bad$ pay` ~ d | z + x1", data).plot(label="_first")
    axes.figure.canvas.draw()
    assert legend(axes)[0].endswith("_first")


def test_a_kind_that_does_not_apply():
    plt.close("all")
    with pytest.raises(IvqteError, match="Did you mean 'overlap'"):
        ivqte(IV, draw()).plot("overlapp")
    with pytest.raises(IvqteError, match="no distributions"):
        ivqte(IV, draw(), "kappa").plot("distributions")
    assert not plt.get_fignums()


def forest(axes):
    """Each row's name, estimate and interval."""
    lines = [line.get_xdata() for line in axes.lines if line.get_gid() == "forest"][1:]
    names = [tick.get_text() for tick in axes.get_yticklabels()]
    pairs = zip(names, lines[::2], lines[1::2], strict=True)
    return {name: [*estimate, *ends] for name, ends, estimate in pairs}


def expected(fit):
    return pytest.approx(fit.tidy().iloc[0][["estimate", "conf_low", "conf_high"]].tolist())


def test_means_make_a_forest_by_group_outcome_or_fit():
    data = draw().assign(w=lambda rows: 1000 * rows.y)
    groups = ivate("y ~ d | z + x1", data, by="x2")
    axes = groups.plot(labels={"x2 = 0": "Men"})
    assert forest(axes) == {"Men": expected(groups[0]), "x2 = 1": expected(groups[1])}
    assert axes.get_xlabel() == "Effect of d on y, with 95% interval"

    outcomes = ivate("y + w ~ d | z + x1", data)
    assert [forest(each) for each in outcomes.plot()] == [{y: expected(outcomes[y])} for y in "yw"]
    assert list(forest(outcomes.plot(ax=plt.subplots()[1]))) == ["y", "w"]

    ols, iv = ivate(NO_IV, data, "ols"), ivate(IV, data)
    assert forest(iv.plot(ax=ols.plot(), label="IV")) == {"OLS": expected(ols), "IV": expected(iv)}


def test_a_mean_that_was_drawn_first_lies_across_a_later_curve():
    mean = ivate(IV, draw())
    axes = ivqte(IV, draw(), quantiles=QUARTILES).plot(ax=mean.plot())
    level = [line for line in axes.lines if line.get_gid() == "estimate"][-1].get_xydata()
    np.testing.assert_allclose(level, [[0.25, mean.params["d"]], [0.75, mean.params["d"]]])
    assert (axes.get_xlabel(), axes.yaxis_inverted()) == ("Quantile", False)


@pytest.mark.parametrize("call", [ivate, ivqte])
def test_panels_have_titles_and_long_labels_stay_in_the_figure(call):
    words = "a label of very many words that no axis could ever hold on one line"
    fits = call("y + w ~ d | z + x1", draw().eval("w = 2 * y"), by="x2")
    grid = fits.plot(labels={"y": "Pay", "w": words, "d": words, "x2 = 0": words})
    assert [axes.get_title().replace("\n", " ") for axes in grid] == ["Pay", words]
    grid[0].figure.canvas.draw()
    box, (width, height) = grid[0].figure.get_tightbbox(), grid[0].figure.get_size_inches()
    assert 0 <= box.x0 < box.x1 <= width
    assert 0 <= box.y0 < box.y1 <= height


def test_a_mass_point_does_not_cut_the_band():
    data = draw(1500).assign(y=lambda rows: rows.y.mask((rows.y - 1.5).abs() < 0.4, 1.5))
    fit = ivqte(NO_IV, data, quantiles=np.arange(1, 10) / 10)
    assert fit.std_errors.iloc[1:-1].isna().any()
    for area in fit.plot().collections:
        (outline,) = area.get_paths()
        assert set(outline.vertices[:, 0]) == set(np.arange(1, 10) / 10)


def test_a_forest_tells_its_rows_apart_and_has_every_arm():
    data = draw().assign(arm=lambda rows: rows.index % 3)
    first, second = (ivate("y ~ d + x1", data, method, by="x2") for method in ("ols", "weighting"))
    assert list(forest(second.plot(ax=first.plot())))[::2] == ["x2 = 0, OLS", "x2 = 0, Weighting"]
    assert list(forest(ivate("y ~ C(arm)", data, "ols").plot())) == ["arm: 1", "arm: 2"]
