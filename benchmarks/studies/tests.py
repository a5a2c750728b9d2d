"""The size and power of the tests at 5%."""

import numpy as np
from scipy.special import expit

from benchmarks.designs import Population
from benchmarks.studies.harness import markdown, monte_carlo, percent, replicate
from benchmarks.studies.intervals import QUANTILE, Estimator
from ivqte import Logit, instrument_validity_test, unconfoundedness_test

N = 2000
NULLS = ("no_effect", "constant", "nonnegative", "nonpositive")
NONE, SHIFT, SPREAD = (
    Population(effect=0, spread=1),
    Population(effect=0.4, spread=1),
    Population(effect=0, spread=1.5),
)
LOSS = Population(effect=-0.4, spread=1)


def _rejections(p_values, design, count):
    return (replicate(lambda rng: p_values(design.sample(N, rng), rng), count, N)[0] < 0.05).mean(
        axis=0
    )


def _cell(size, power):
    return f"{percent(size, (0, 0.08))} / {100 * power:.0f}"


def _quantile_tests(estimator, count):
    def p_values(data, rng):
        fit = estimator.fit(NONE, data)
        return [fit.test(null).p_value for null in NULLS]

    size, shift, spread, loss = (
        _rejections(p_values, estimator.population(design), count * share)
        for design, share in ((NONE, 1), (SHIFT, 0.2), (SPREAD, 0.2), (LOSS, 0.2))
    )
    return [
        _cell(*pair) for pair in zip(size, (shift[0], spread[1], loss[2], shift[3]), strict=True)
    ]


def _cdf_tests(data, rng):
    distributions = QUANTILE["Weighting, IV"].fit(NONE, data).distributions
    return [distributions.test(null).p_value for null in ("equal", "untreated_dominates")]


def _status_quo(slope):
    def p_value(data, rng):
        # Only x1 moves. Without it in the outcome, both populations have the same effects.
        data = data.assign(y=data.y - data.x1 + slope * data.d * data.x1)
        return Estimator("counterfactual", False).fit(NONE, data).test("status_quo").p_value

    return p_value


def _validity(direct):
    def p_value(data, rng):
        return instrument_validity_test(
            NONE.formula, data.assign(y=data.y + direct * data.z), draws=500
        ).p_value

    return p_value


def _unconfounded(selection):
    def p_value(data, rng):
        hidden = rng.normal(size=N)
        d = data.z * (rng.random(N) < expit(0.5 + 0.3 * data.x1 + hidden))
        y = data.x1 + d + selection * hidden + rng.normal(size=N)
        return unconfoundedness_test(
            NONE.formula, data.assign(y=y, d=d), propensity=Logit("poly(x1, 2) * x2")
        ).p_value

    return p_value


def run(scale):
    count = 600 * scale
    yield (
        f"## Tests\n\nEach cell is size / power in percent, at the 5% level and n = {N:,}. Size: "
        f"{monte_carlo(count)}; bold is above 8. Power: {round(0.2 * count)} replications. The null has no "
        "effect. The alternatives shift the outcome by ±0.4, or for `constant` stretch its error by 1.5."
    )
    yield markdown(
        ["Estimator", *(f"`{null}`" for null in NULLS)],
        [[name, *_quantile_tests(e, count)] for name, e in QUANTILE.items()],
    )
    size, power = _rejections(_cdf_tests, NONE, count), _rejections(_cdf_tests, SHIFT, 0.2 * count)
    rows = [
        [f"Cdfs: {name}", "a shift of 0.4", _cell(size[j], power[j])]
        for j, name in enumerate(("equal", "dominance"))
    ]
    observed, few = Population(instrument=False), Population(compliers=0.05)
    for name, alternative, make, design, value in (
        ("`status_quo`", "the effect rises by 0.5 for each unit of x1", _status_quo, observed, 0.5),
        ("Instrument validity, 5% compliers", "z adds 1 to the outcome", _validity, few, 1.0),
        (
            "Unconfoundedness",
            "a hidden cause of take-up adds 0.7 of itself to y",
            _unconfounded,
            NONE,
            0.7,
        ),
    ):
        rates = _rejections(make(0.0), design, count), _rejections(make(value), design, 0.2 * count)
        rows.append([name, alternative, _cell(*np.array(rates))])
    yield markdown(["Test", "Alternative", "Size / power"], rows)
