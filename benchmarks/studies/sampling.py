"""Pairs, strata, uneven clusters and weights, under each kind of standard error."""

import numpy as np

from benchmarks.field import FIELDS
from benchmarks.studies.harness import effect_rows, markdown, monte_carlo, percent, replicate
from ivqte import ivate, ivqte

QUARTILES = (0.25, 0.5, 0.75)
# The method, whether it has an instrument, and its quantiles.
ESTIMATORS = {
    "Weighting, IV": ("weighting", True, None),
    "2SLS": ("2sls", True, None),
    "Kappa, IV": ("kappa", True, None),
    "Matching": ("matching", False, None),
    "Counterfactual": ("counterfactual", False, None),
    "Quartiles, weighting, IV": ("weighting", True, QUARTILES),
    "Quartiles, kappa, IV": ("kappa", True, QUARTILES),
    "Quartiles, regression": ("kappa", False, QUARTILES),
}


def measure(design, estimator, count, **keywords):
    """Replications × (covers, warned, band covers, width, error) × quantiles, and the refusals."""
    method, instrument, quantiles = estimator
    keywords |= design.keywords | {"progress": False, "quantiles": quantiles}
    keywords = {key: value for key, value in keywords.items() if value is not None}

    def one(rng):
        data = design.sample(rng, instrument)
        fit = (ivqte if quantiles else ivate)(design.formula(instrument), data, method, **keywords)
        rows, band = effect_rows(fit), fit.band()
        covers = (rows.conf_low <= 1) & (rows.conf_high >= 1)
        together = ((band.lower <= 1) & (band.upper >= 1)).all()
        width = rows.conf_high - rows.conf_low
        return np.broadcast_arrays(covers, bool(fit.warnings), together, width, rows.estimate - 1)

    return replicate(one, count, 1)


def cell(draws, refused):
    if not len(draws):
        return f"[{refused}]"
    covers, warned, together = draws[:, :3].mean(axis=0)
    text = percent(covers) + (f" ({percent(together)})" if len(covers) > 1 else "")
    return text + " w" * int(warned[0] >= 0.9) + (f" [{refused}]" if refused else "")


def run(scale):
    count = 400 * scale
    yield f"## Sampling designs\n\n{monte_carlo(count)}."
    rows = [
        [name, *(cell(*measure(design, each, count)) for each in ESTIMATORS.values())]
        for name, design in FIELDS.items()
    ]
    yield markdown(["Design", *ESTIMATORS], rows)
    others = {
        "Analytic": ("Weighting, IV", {"vcov": "analytic"}),
        "Jackknife": ("2SLS", {"vcov": "jackknife"}),
        "Quartiles, analytic": ("Quartiles, weighting, IV", {"vcov": "analytic"}),
        "Quartiles, jackknife": ("Quartiles, weighting, IV", {"vcov": "jackknife"}),
    }
    rows = [
        [
            name,
            *(cell(*measure(FIELDS[name], ESTIMATORS[e], count, **k)) for e, k in others.values()),
        ]
        for name in ("30 uneven villages", "12 equal villages", "6 of 60 villages offered")
    ]
    yield markdown(["Design", *others], rows)
