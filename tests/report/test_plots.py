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
