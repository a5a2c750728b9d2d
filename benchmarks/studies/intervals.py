"""Every estimator with its default options, in every design."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from benchmarks.designs import Population, many, move, true_effect
from benchmarks.studies.harness import (
    QUANTILES,
    Intervals,
    effect_rows,
    markdown,
    monte_carlo,
    replicate,
    with_band,
)
from ivqte import ivate, ivqte

DESIGNS = {
    "Baseline": Population(),
    "Nonlinear, uneven overlap": Population(outcome="nonlinear", steepness=1.0),
    "Skewed": Population(outcome="skewed"),
    "Heteroskedastic": Population(outcome="heteroskedastic"),
    "Mass at zero": Population(outcome="zeros"),
    "Clusters": Population(clustered=True),
    "Sampling weights": Population(weighted=True),
    "Weak instrument": Population(compliers=0.08),
    "Poor overlap": Population(steepness=2.0),
}


@dataclass(frozen=True)
class Estimator:
    method: str
    instrument: bool
    quantiles: tuple | None = QUANTILES
    keywords: dict = field(default_factory=dict)

    def population(self, design):
        return replace(design, instrument=self.instrument)

    def fit(self, design, data):
        population = self.population(design)
        keywords = {**self.keywords, **population.sampling, "progress": False}
        keywords.setdefault("draws", 1000)
        if self.method == "counterfactual":
            keywords.setdefault("counterfactual", move)
        if self.quantiles is None:
            return ivate(population.formula, data, self.method, **keywords)
        return ivqte(population.formula, data, self.method, self.quantiles, **keywords)

    def truth(self, design):
        population = replace(self.population(design), clustered=False, weighted=False)
        if self.method in ("kappa", "2sls", "biprobit"):
            model = tuple((k, v) for k, v in self.keywords.items() if k in ("link", "loss"))
            return effect_rows(
                limit(population, self.method, self.quantiles, model)
            ).estimate.to_numpy()
        population = replace(population, moved=self.method == "counterfactual")
        return true_effect(population, self.quantiles, self.keywords.get("target", "all"))

    def intervals(self, design, n, count):
        def one(rng):
            fit = self.fit(design, self.population(design).sample(n, rng))
            return np.broadcast_arrays(*with_band(fit), bool(fit.warnings))

        return Intervals(*replicate(one, count, n), self.truth(design))


@cache
def limit(population, method, quantiles, model=()):
    """A regression's target is its own limit: for kappa, the same regression on the compliers."""
    rows, formula = many(population), population.formula
    if method == "kappa":
        rows, formula = rows[rows.complier], "y ~ d + x1 + x2"
    rows = rows.head(1_000_000)
    if quantiles is None:
        fit = ivate(formula, rows, method, progress=False, **dict(model))
    else:
        fit = ivqte(formula, rows, method, quantiles, progress=False)
    return Limit(fit.tidy(), fit.margins("compliers") if method == "kappa" and model else None)


@dataclass(frozen=True)
class Limit:
    rows: object
    margins: object

    def tidy(self):
        return self.rows


QUANTILE = {
    "Kappa, IV": Estimator("kappa", True),
    "Quantile regression": Estimator("kappa", False),
    "Weighting, IV": Estimator("weighting", True),
    "Weighting": Estimator("weighting", False),
    "Matching, IV": Estimator("matching", True),
    "Matching": Estimator("matching", False),
    "Counterfactual": Estimator("counterfactual", False),
}
MEAN = {
    "OLS" if name == "Quantile regression" else name: replace(estimator, quantiles=None)
    for name, estimator in QUANTILE.items()
} | {"2SLS": Estimator("2sls", True, None)}


def _table(estimators, cases):
    rows = []
    for name, n, count in cases:
        weak = name == "Weak instrument"
        cells = [
            "" if weak and not e.instrument else e.intervals(DESIGNS[name], n, count).cell
            for e in estimators.values()
        ]
        rows.append([name, f"{n:,}", *cells])
    return markdown(["Design", "n", *estimators], rows)


def run(scale):
    small, large = 1000 * scale, 600 * scale
    cases = [(name, 2000, small) for name in DESIGNS]
    cases += [(name, 20_000, large) for name in list(DESIGNS)[:2]]
    sizes = f"At n = 2,000: {monte_carlo(small)}. At n = 20,000: {monte_carlo(large)}."
    yield f"## Quantile effects\n\n{sizes}"
    with np.errstate(all="ignore"):
        yield _table(QUANTILE, cases)
        yield "## Average effects\n\nThe replications are as above."
        yield _table(MEAN, cases)
