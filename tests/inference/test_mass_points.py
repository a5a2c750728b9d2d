"""No verdict on ties depends on the outcome's units or origin, or on the order of the rows."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.invariance import data as invariance
from ivqte import ivqte
from ivqte.numerics import mass_points, rounding
from tests.support import draw, for_calls

QUANTILES = [0.1137, 0.3171, 0.5523, 0.8123]
OUTCOMES = {
    "counts": lambda y: np.floor(np.exp(0.5 * y)),
    "zeros": lambda y: np.maximum(y, 0),
    "rounded": lambda y: np.round(3 * y),
}
CHANGES = {
    "units": lambda rows: rows.assign(y=0.0137 * rows.y),
    "origin": lambda rows: rows.assign(y=rows.y + 1990.1),
    "order": invariance.shuffled,
}


def verdict(fit):
    """Which estimates have no error, which have the interval for ties, and what is said of it."""
    record = fit._record
    return (
        fit.std_errors.isna().tolist(),
        record.ties and record.ties.positions.tolist(),
        [each for each in record.findings if each.kind == "mass_point"],
    )


@for_calls(lambda call: call.entry_point == "ivqte")
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_each_method_finds_the_same_ties_in_any_units_from_any_origin_and_in_any_order(
    call, outcome
):
    data = draw(600).assign(y=lambda rows: OUTCOMES[outcome](rows.y - rows.y.quantile(0.3)))
    formula = call.formula(x="x2")
    expected = verdict(call(data, formula, quantiles=QUANTILES))
    if outcome != "rounded":
        assert expected[2]  # the lowest quantile lies on zero
    for name, change in CHANGES.items():
        assert verdict(call(change(data), formula, quantiles=QUANTILES)) == expected, name


def test_rows_that_are_equally_near_the_fit_share_the_places_of_its_neighbours():
    # Of 100 rows the median has 26 neighbours, and here 60 rows lie on the fit.
    distance = np.repeat([0.0, 1.0], [60, 40])
    for on_the_floor, expected in ((11, False), (13, True)):
        for first in (0, 30, 60 - on_the_floor):
            at_end = np.roll(np.arange(100) < on_the_floor, first)
            assert mass_points.is_next_to_the_fit(at_end, distance, 0.5, 1e-10) == expected


def test_a_fit_through_more_rows_than_it_has_neighbours_ignores_their_order():
    data = invariance.sample("zeros")
    first, second = (
        ivqte("y ~ d + x1 + C(region)", rows, "qr", 0.8123, weights="w", absorb="town + firm",
              subset="half == 1", cluster="school", noncrossing=True, vcov="jackknife").tidy()
        for rows in (data, invariance.shuffled(data))
    )  # fmt: skip
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("units", [1, 0.1, -3])
@pytest.mark.parametrize(
    ("values", "is_whole"), [([0, 10, 15, 20, 25], True), ([0, 5, 10, 15, 20], False)]
)
def test_interpolation_keeps_the_same_ends_whole_in_any_units(values, is_whole, units):
    outcome = np.repeat(np.array(values, dtype=float), [200, 220, 230, 200, 90])
    for precision in (np.float64, np.float32):
        bounds = rounding.neighbours((units * outcome).astype(precision).astype(float))
        assert np.array_equal(bounds[:, 0] == bounds[:, 1], is_whole & (outcome == 0))
