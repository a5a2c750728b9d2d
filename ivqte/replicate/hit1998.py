"""Heckman, Ichimura and Todd (1998) has no tables. Its three questions are put to a simulation,
and its estimator to the NSW experiment."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ivqte import Kernel, Known, Logit, datasets, ivate, table
from ivqte.base.progress import track
from ivqte.replicate.comparison import Replication, plain_table
from ivqte.report.layout import Column, Row

QUICK, FULL = 100, 1000  # replications
ROWS = 1000
EFFECT = 1.0
_CRITICAL = 1.96  # of a 95% interval
# Dehejia and Wahba's (1999) score for the CPS comparison group.
SCORE = (
    "age + I(age**2) + I(age**3) + educ + I(educ**2) + marr + nodegree + black + hisp + re74 + re75 "
    "+ I(re74 == 0) + I(re75 == 0) + educ:re74"
)
_QUESTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "1. Match on X, or on the known score?": {
        "On X": {"match_on": "covariates"},
        "On the known score": {"propensity": Known("score")},
    },
    "2. What does estimating the score do?": {
        "Logit in s and t": {"propensity": Logit()},
        "Local logit in s and t": {"propensity": Kernel(constant=3.0)},
    },
    "3. What do exclusion and separability add?": {
        "Logit in s alone": {"propensity": Logit("s")},
        "The same, adjusted for t": {"propensity": Logit("s"), "adjust": "t"},
    },
}


def run(replications: int = QUICK) -> Replication:
    out = Replication()
    out.tables["questions"] = _questions(replications)
    experiment = datasets.load("nsw")
    mixed = pd.concat([experiment[experiment.treat == 1], datasets.load("cps")])
    formula = f"re78 ~ treat + {SCORE}"
    match = partial(ivate, formula, mixed, "matching", target="treated", propensity=Logit())
    fits = {
        "Experiment": ivate("re78 ~ treat", experiment),
        "Raw gap": ivate("re78 ~ treat", mixed),
        "Default": match(),
        "Adjusted": match(adjust="re74 + re75"),
        "h = 0.06": match(smoother=Kernel(degree=0, bandwidth=0.06, log_odds=False), trim=None),
    }
    out.tables["nsw"] = table(
        fits,
        labels={"treat": "Training", "re78": "earnings in 1978"},
        title="NSW Trainees Against CPS Controls",
        notes="Adjusted is linear in the earnings of 1974 and 1975. The last column is a local "
        "constant fit on the score itself, with a customary bandwidth.",
    )
    out.figures["effect_by_score"] = lambda axes: fits["Default"].plot("score", ax=axes)
    default, truth = fits["Default"], fits["Experiment"].params["treat"]
    gap = abs(default.params["treat"] - truth) / default.std_errors["treat"]
    out.remarks.append(
        f"The default is {gap:.2f} of its standard error from the experimental {truth:,.0f}."
    )
    return out


def _sample(rng: np.random.Generator) -> pd.DataFrame:
    """Participation depends on s alone; the outcome on s, nonlinearly, and on t."""
    s, t, noise = rng.normal(size=(3, ROWS))
    score = expit(0.8 * s - 0.5)
    d = rng.random(ROWS) < score
    y = EFFECT * d + s + np.sin(2 * s) + 1.5 * t + noise
    return pd.DataFrame({"y": y, "d": d, "s": s, "t": t, "score": score})


def _questions(replications: int) -> Any:
    options = {name: answers[name] for answers in _QUESTIONS.values() for name in answers}
    draws: dict[str, list[Any]] = {name: [] for name in options}
    for seed in track(range(replications), "Simulating", replications):
        data = _sample(np.random.default_rng(seed))
        match = partial(ivate, "y ~ d + s + t", data, "matching", target="treated", progress=False)
        for name, keywords in options.items():
            fit = match(**keywords)
            draws[name].append((fit.params["d"] - EFFECT, fit.std_errors["d"]))
    rows = []
    for question, answers in _QUESTIONS.items():
        rows.append(Row(question, kind="panel"))
        for name in answers:
            errors, std_errors = np.transpose(draws[name])
            coverage = np.mean(np.abs(errors) < _CRITICAL * std_errors)
            values = (errors.mean(), errors.std(), std_errors.mean(), coverage)
            rows.append(Row(name, tuple(f"{value:.3f}" for value in values)))
    return plain_table(
        "The Paper's Three Questions, by Simulation",
        map(Column, ("Bias", "Spread", "Mean s.e.", "Coverage")),
        rows,
        f"The effect on the treated in {replications:,} samples of {ROWS:,}; the Monte Carlo error "
        f"of a 95% coverage is {np.sqrt(0.95 * 0.05 / replications):.3f}. Participation depends on s, "
        "and the outcome on s and t.",
    )
