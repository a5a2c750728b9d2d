"""The bootstrap's coverage, and its agreement with the formulas on the 401(k) data."""

import warnings
from dataclasses import replace

import numpy as np

from benchmarks.designs import Population
from benchmarks.studies.harness import effect_rows, markdown, monte_carlo
from benchmarks.studies.intervals import MEAN, QUANTILE
from ivqte import IvqteWarning, datasets, ivate, ivqte

IV = "nettfa ~ p401k | e401k + inc + age + marr + fsize"
NO_IV = "nettfa ~ p401k + inc + age + marr + fsize"
QUANTILES = (0.1, 0.5, 0.6, 0.7, 0.8, 0.9)  # the mass at zero lies between 0.2 and 0.4
GRID = np.array([10, *range(50, 91, 2)]) / 100
METHODS = {
    "Kappa, IV": (IV, "kappa", {}),
    "Kappa, IV, the paper's bandwidth": (IV, "kappa", {"bandwidth": "paper"}),
    "Kappa": (NO_IV, "kappa", {}),
    "Weighting, IV": (IV, "weighting", {}),
    "Weighting": (NO_IV, "weighting", {}),
    "Matching, IV": (IV, "matching", {}),
    "Matching": (NO_IV, "matching", {}),
    "Counterfactual, 10% more income": (
        NO_IV,
        "counterfactual",
        {"counterfactual": lambda rows: rows.assign(inc=1.1 * rows.inc)},
    ),
}


def _ratios(front, draws, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IvqteWarning)
        analytic = front(*arguments, **keywords)
        resampled = front(
            *arguments, **keywords, vcov="bootstrap", draws=draws, n_jobs=-1, progress=False
        )
    return (effect_rows(analytic).std_error / effect_rows(resampled).std_error).to_numpy()


def _cells(ratios):
    return [f"{r:.2f}" if abs(round(r, 2) - 1) <= 0.1501 else f"**{r:.2f}**" for r in ratios]


def run(scale):
    data, draws = datasets.load("k401k"), max(10, round(400 * scale))
    yield (
        f"## Analytic against bootstrap errors\n\nTheir ratio on the 401(k) data, from {draws:,} draws "
        f"(Monte Carlo error about {100 / (2 * draws) ** 0.5:.0f}%). Bold is more than 15% from one."
    )
    rows = []
    for name, (formula, method, keywords) in METHODS.items():
        ratios = _ratios(ivqte, draws, formula, data, method, GRID, **keywords)
        mean = (
            [""]
            if "bandwidth" in keywords
            else _cells(_ratios(ivate, draws, formula, data, method, **keywords))
        )
        spread = "{:.2f} ({:.2f}–{:.2f})".format(*np.quantile(ratios[1:], [0.5, 0, 1]))
        rows.append([name, *_cells(ratios[np.isin(GRID, QUANTILES)]), spread, *mean])
    blank = [""] * (len(QUANTILES) + 1)
    rows.append(["2SLS", *blank, *_cells(_ratios(ivate, draws, IV, data, "2sls"))])
    rows.append(
        [
            "Bivariate probit (`pira`)",
            *blank,
            *_cells(_ratios(ivate, draws, IV.replace("nettfa", "pira"), data, "biprobit")),
        ]
    )
    yield markdown(["Method", *QUANTILES, "0.5, 0.52, …, 0.9: median (range)", "Mean"], rows)

    count, design = 400 * scale, Population(clustered=True)
    yield f"## The bootstrap's coverage\n\nThe design with clusters, n = 1,000, 50 draws; {monte_carlo(count)}."
    rows = []
    for name, estimator in (
        ("Quantiles, weighting, IV", QUANTILE["Weighting, IV"]),
        ("Mean, kappa, IV", MEAN["Kappa, IV"]),
    ):
        found = replace(estimator, keywords={"vcov": "bootstrap", "draws": 50}).intervals(
            design, 1000, count
        )
        rows.append([name, found.cell, found.ratio])
    yield markdown(["Estimate", "Coverage", "Standard error / spread"], rows)
