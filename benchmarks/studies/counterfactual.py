"""The counterfactual default's 90% uniform band, in the paper's design and in ours."""

from dataclasses import replace

import numpy as np

from benchmarks.designs import Population, move, true_effect
from benchmarks.studies.harness import (
    Intervals,
    markdown,
    monte_carlo,
    percent,
    replicate,
    with_band,
)
from ivqte import ivqte
from ivqte.replicate import hll_design as paper

OURS = Population(instrument=False, outcome="nonlinear")
DECILES = tuple(np.arange(1, 10) / 10)
CASES = [(transformed, target) for transformed in (True, False) for target in ("all", "treated")]


def _papers(n, transformed, target, count):
    def one(rng):
        data = paper.status_quo(n, rng)
        other = paper.shrink if transformed else paper.independent(n, rng)
        keywords = {"counterfactual": other, "target": target, "draws": 1000, "progress": False}
        return with_band(ivqte(paper.FORMULA, data, quantiles=paper.QUANTILES, **keywords), 0.9)

    return Intervals(*replicate(one, count, n), paper.truth(transformed=transformed, target=target))


def _ours(n, transformed, target, count):
    def one(rng):
        data = OURS.sample(n, rng)
        other = move if transformed else move(OURS.sample(n, rng))
        return with_band(
            ivqte(OURS.formula, data, counterfactual=other, target=target, draws=1000), 0.9
        )

    return Intervals(
        *replicate(one, count, n), true_effect(replace(OURS, moved=True), DECILES, target)
    )


def run(scale):
    counts = {400: 1000 * scale, 1600: 400 * scale, 6400: 400 * scale}
    sizes = " ".join(f"At n = {n:,}: {monte_carlo(count, 0.9)}." for n, count in counts.items())
    yield (
        "## Counterfactual bands\n\nCoverage of the default's 90% uniform band, with n* = n; bold "
        f"is outside 86 to 95. The paper's design also shows RIMSE, in parentheses. {sizes}"
    )
    rows = []
    for name, study in (("The paper's, 100 quantiles", _papers), ("Nonlinear, 9 quantiles", _ours)):
        for n, count in counts.items():
            cells = []
            for case in CASES:
                found = study(n, *case, count)
                rimse = paper.integrated_errors(found.draws[:, 0] - found.truth)[1]
                cells.append(
                    percent(found.band, (0.86, 0.95)) + f" ({rimse:.3f})" * (study is _papers)
                )
            rows.append([name, f"{n:,}", *cells])
    yield markdown(
        [
            "Design",
            "n",
            "Transformed",
            "Transformed, treated",
            "Independent",
            "Independent, treated",
        ],
        rows,
    )
