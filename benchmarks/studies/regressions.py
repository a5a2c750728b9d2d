"""The check of a regression's straight lines: on real rows, and where the model is right."""

import re
from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.real_rows import RealRows
from benchmarks.studies.harness import effect_rows, markdown, monte_carlo, percent, replicate
from ivqte import ivate, ivqte

SIZES = {"k401k": 3000, "card": 2220, "nsw": 445, "cps": 2000, "CPS1988": 3000, "CPSSW8": 3000}
SIZES |= {"CollegeDistance": 2000, "CreditCard": 1319, "HousePrices": 546, "PSID7682": 2000}
# The method, whether it has an instrument, and whether it is for a quantile.
METHODS = {
    "OLS": ("ols", False, False),
    '`"qr"`': ("qr", False, True),
    "2SLS": ("2sls", True, False),
    '`"ivqr"`': ("ivqr", True, True),
    "Kappa, mean": ("kappa", True, False),
    "Kappa, quantile": ("kappa", True, True),
}


def _fit(formula, data, method, quantile, **keywords):
    if quantile:
        return ivqte(formula, data, method, quantile, progress=False, **keywords)
    return ivate(formula, data, method, **keywords)


def _cure(fit):
    remedies = (finding.remedy for finding in fit.findings if finding.kind == "linearity")
    return next((re.search(r'"(.*?)"', remedy)[1] for remedy in remedies), None)


def _placebo(design, method, instrument, for_quantile, rng):
    """Whether the interval holds zero, whether the check warns, and whether its formula's does."""
    data, quantile = design.sample(rng, instrument), for_quantile and design.source.quantiles[1]
    typed = _fit(design.formula(instrument), data, method, quantile)
    followed = _fit(cure, data, method, quantile) if (cure := _cure(typed)) else typed
    ends = [effect_rows(fit).iloc[0] for fit in (typed, followed)]
    covered = [row.conf_low <= 1e-9 and row.conf_high >= -1e-9 for row in ends]
    return [covered[0], bool(cure), covered[1]]


def _cell(design, column, count):
    covers, warns, cured = replicate(partial(_placebo, design, *column), count, design.n)[0].mean(0)
    text = f"{100 * covers:.0f} / {100 * warns:.0f} / {100 * cured:.0f}"
    return text if covers >= 0.92 or warns >= 0.9 else f"**{text}**"


def _right_model(rng, n, bends, clusters=0, skewed=False):
    """Either the offer or the outcome `bends` in the covariates, and the other is linear."""
    x = rng.normal(size=(3, n))
    x[1], group = np.exp(0.8 * x[1]), np.arange(n) % (clusters or n)
    x[0] = x[0, group]
    curve = 0.5 - 0.6 * x[0] ** 2 + 0.7 * np.log(x[1]) * (not clusters)
    z = rng.random(n)[group] < expit(curve * (bends == "offer"))
    error = (
        rng.lognormal(size=n) if skewed else rng.normal(size=n) + 0.5 * rng.normal(size=n)[group]
    )
    y = x.sum(axis=0) + curve * (bends == "outcome") + error
    d = z & (rng.random(n) < 0.7)
    return {"y": y, "d": 1 * d, "z": 1 * z, "x0": x[0], "x1": x[1], "x2": x[2], "group": group}


RIGHT = {
    "Only the offer bends, n = 300": {"n": 300, "bends": "offer"},
    "Only the offer bends, n = 2,000": {"n": 2000, "bends": "offer"},
    "The same, with skewed errors": {"n": 2000, "bends": "offer", "skewed": True},
    "The same, in 60 clusters": {"n": 1200, "bends": "offer", "clusters": 60},
    "Only the outcome bends, n = 300": {"n": 300, "bends": "outcome"},
    "Only the outcome bends, n = 2,000": {"n": 2000, "bends": "outcome"},
    "The same, in 60 clusters ": {"n": 1200, "bends": "outcome", "clusters": 60},
}


def _false_alarm(design, method, instrument, for_quantile, rng):
    formula = f"y ~ {'d | ' * instrument}z + x0 + x1 + x2"
    cluster = "group" if "clusters" in design else None
    data = _right_model(rng, **design)
    return [bool(_cure(_fit(formula, data, method, for_quantile and 0.5, cluster=cluster)))]


def placebos(count):
    yield f"Placebos on real rows: covers / warns / covers after following ({monte_carlo(count)})."
    rows = [
        [
            f"`{name}`",
            f"{n:,}",
            *(_cell(RealRows(name, n), each, count) for each in METHODS.values()),
        ]
        for name, n in SIZES.items()
    ]
    yield markdown(["Data", "n", *METHODS], rows)


def right_models(count):
    def rate(design, column):
        alarms = replicate(partial(_false_alarm, design, *column), count, design["n"])[0]
        return percent(alarms.mean(), accepted=(0, 0.01))

    yield f"Right models: the percentage of fits that warn ({monte_carlo(count, 0.005)})."
    rows = [[name, *(rate(d, each) for each in METHODS.values())] for name, d in RIGHT.items()]
    yield markdown(["Design", *METHODS], rows)


def run(scale):
    yield from right_models(400 * scale)
    yield from placebos(400 * scale)
