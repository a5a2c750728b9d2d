"""Fixed effects for many strata, in an experiment and where a covariate also decides the offer."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.studies.harness import effect_rows, markdown, monte_carlo, percent, replicate
from benchmarks.studies.sampling import QUARTILES
from ivqte import ivate, ivqte

# The method, whether it has an instrument, and its quantiles.
ESTIMATORS = {
    "2SLS": ("2sls", True, None),
    "Weighting, IV": ("weighting", True, None),
    "Kappa, IV": ("kappa", True, None),
    "Matching": ("matching", False, None),
    "Quartiles, weighting, IV": ("weighting", True, QUARTILES),
    "Quartiles, kappa, IV": ("kappa", True, QUARTILES),
    "Quartiles, regression": ("kappa", False, QUARTILES),
}
# Each design's slope of the offer in the covariate, and its numbers of strata and of their rows.
DESIGNS = {
    "Random within strata": (0.0, [(200, 10), (200, 50)]),
    "Selected on a covariate": (0.8, [(200, 10), (200, 50), (200, 500), (1000, 20)]),
}


def sample(rng, count, size, instrument, selection, stretch):
    """Strata differ in their outcomes and in their share of offers. Seven in ten comply, and the
    treatment adds one and `stretch`es the error."""
    stratum = np.repeat(np.arange(count), size)
    level, x = rng.normal(size=count)[stratum], rng.normal(size=count * size)
    z = rng.random(len(x)) < expit(0.4 * level + selection * x)
    kind = rng.choice([0, 1, -1], len(x), p=[0.7, 0.1, 0.2]) * instrument
    d = np.where(kind == 0, z, kind > 0)
    y = d + 0.6 * kind + level + x + (1 + stretch * d) * rng.normal(size=len(x))
    return pd.DataFrame({"y": y, "d": d * 1, "z": z * 1, "x": x, "stratum": stratum})


def measure(count, size, selection, estimator, replications):
    """Replications × (covers, warned, error, standard error) × quantiles, and the refusals."""
    method, instrument, quantiles = estimator
    stretch = 0.5 * (method == "kappa")  # so that an unconditional effect is one at every quantile
    truth = 1 + stretch * ndtri(quantiles or [0.5])
    keywords = {"quantiles": quantiles} if quantiles else {}

    def one(rng):
        data = sample(rng, count, size, instrument, selection, stretch)
        formula, entry_point = f"y ~ d {'| z ' * instrument}+ x", ivqte if quantiles else ivate
        fit = entry_point(formula, data, method, absorb="stratum", progress=False, **keywords)
        rows = effect_rows(fit)
        covers = (rows.conf_low <= truth) & (truth <= rows.conf_high)
        warned = any(
            each.warns and each.kind in ("small_groups", "few_compliers") for each in fit.findings
        )
        return np.broadcast_arrays(covers, warned, rows.estimate - truth, rows.std_error)

    return replicate(one, replications, count * size)


def cell(draws, refused):
    covers, warned, error, _ = draws.mean(axis=0)
    bias = np.abs(error / draws[:, 2].std(axis=0)).max()
    text = f"{percent(covers)} ({bias:.1f})" + f" w {100 * warned[0]:.0f}" * int(warned[0] > 0)
    return text + (f" [{refused}]" if refused else "")


def run(scale):
    replications = 400 * scale
    yield f"## Many strata\n\n{monte_carlo(replications)}."
    for title, (selection, sizes) in DESIGNS.items():
        rows = [
            [
                f"{count:,} of {size}",
                *(
                    cell(*measure(count, size, selection, e, replications))
                    for e in ESTIMATORS.values()
                ),
            ]
            for count, size in sizes
        ]
        yield markdown([title, *ESTIMATORS], rows)
