"""Placebo and planted effects on the rows of public data sets.

A population is a data set's own rows. The outcome without treatment is the row's real outcome, and
the chance of an offer is a boosted-tree fit to the data set's real assignment. The estimator is
told neither. Samples are drawn with replacement, so each true effect is known exactly.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.public import aer
from ivqte import datasets, ivate, ivqte

ALWAYS_TAKERS = 0.1


@dataclass(frozen=True)
class Source:
    outcome: str
    assignment: str
    covariates: str  # as a hurried user would type them
    driver: str  # the covariate on which planted effects, compliance and the target depend
    quantiles: tuple  # away from the outcome's mass points


LALONDE = "age + educ + black + hisp + marr + nodegree + re74 + re75"
SOURCES = {
    "k401k": Source("nettfa", "e401k", "inc + age + marr + fsize", "inc", (0.1, 0.75, 0.9)),
    "card": Source(
        "lwage",
        "nearc4",
        "black + age + fatheduc + motheduc + smsa66 + south66",
        "age",
        (0.25, 0.5, 0.75),
    ),
    "nsw": Source("re78", "treat", LALONDE, "educ", (0.6, 0.75)),
    "cps": Source("re78", "treat", LALONDE, "re75", (0.3, 0.5)),
}
# From R's AER. Each assignment is a condition on the data set's own columns.
FROM_R = {
    "CPS1988": ("wage", "smsa == 'yes'", "education + experience + ethnicity + region"),
    "CPSSW8": ("earnings", "gender == 'female'", "age + education + region"),
    "CollegeDistance": ("score", "fcollege == 'yes'", "distance + tuition + unemp + wage + gender"),
    "CreditCard": ("income", "owner == 'yes'", "age + dependents + months + active"),
    "HousePrices": ("price", "aircon == 'yes'", "lotsize + bedrooms + bathrooms + stories"),
    "PSID7682": ("wage", "union == 'yes'", "education + experience + weeks + south"),
}
for _name, _roles in FROM_R.items():
    SOURCES[_name] = Source(*_roles, _roles[2].split(" + ")[0], (0.25, 0.5, 0.75))


@cache
def people(name):
    """The rows, with the chance `p` of an offer and each row's `rank` on the driver."""
    from sklearn.ensemble import GradientBoostingClassifier

    source, data = SOURCES[name], aer(name) if name in FROM_R else datasets.load(name)
    if name == "cps":  # its assignment is being a trainee of the experiment
        data = pd.concat([data, datasets.load("nsw").query("treat == 1")])
    columns = source.covariates.split(" + ")
    data = data.dropna(subset=[*columns, source.outcome]).reset_index(drop=True)
    trees = GradientBoostingClassifier(
        learning_rate=0.05, max_depth=2, min_samples_leaf=0.05, random_state=0
    )
    features = pd.get_dummies(data[columns])
    index = logit(trees.fit(features, data.eval(source.assignment)).predict_proba(features)[:, 1])
    if name == "cps":  # one in a hundred is a trainee: keep the shape, and move it to overlap
        index = (index - index.mean()) / index.std() * 0.8 - 0.8
    rows = data[columns].assign(
        y0=data[source.outcome],
        p=expit(index).clip(0.05, 0.95),
        rank=data[source.driver].rank(pct=True),
    )
    # Where the real assignment moves the outcome, only those without it show the untreated one.
    return (
        rows[data.e401k == 0]
        if name == "k401k"
        else rows[data.treat == 0]
        if name == "cps"
        else rows
    )


def _quantile(values, weights, quantiles):
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(reached, quantiles)]


@dataclass(frozen=True)
class RealRows:
    name: str
    n: int
    planted: bool = False

    @property
    def source(self):
        return SOURCES[self.name]

    def formula(self, instrument):
        return f"y ~ d {'| z ' * instrument}+ {self.source.covariates}"

    @property
    def rows(self):
        """A planted effect is up to half the outcome's interquartile range, and a tenth of itself."""
        rows = people(self.name)
        gain = 0.5 * np.subtract(*rows.y0.quantile([0.75, 0.25])) * rows["rank"] ** 2
        gain += 0.1 * (rows.y0 - rows.y0.median())
        return rows.assign(y1=rows.y0 + self.planted * gain, complies=0.5 + 0.3 * rows["rank"])

    def sample(self, rng, instrument):
        rows = self.rows.sample(self.n, replace=True, random_state=rng, ignore_index=True)
        z, taste = rng.random(self.n) < rows.p, rng.random(self.n)
        d = np.where(taste < rows.complies, z, taste > 1 - ALWAYS_TAKERS) if instrument else z
        return rows.assign(y=np.where(d, rows.y1, rows.y0), d=d * 1, z=z * 1)

    def others(self, rng):
        """Another population's covariates: those high on the driver are three times as common."""
        rows = self.rows
        drawn = rows.sample(self.n, replace=True, weights=0.5 + rows["rank"], random_state=rng)
        return drawn[self.source.covariates.split(" + ")].reset_index(drop=True)

    def truth(self, method, instrument, quantiles, target="all"):
        if not self.planted:
            return np.zeros(len(quantiles or [0]))
        rows = self.rows
        weights = rows.complies if instrument else rows.p * 0 + 1
        if method == "kappa":  # the same regression, on every complier's two potential rows
            both = pd.concat(
                [
                    rows.assign(y=rows.y1, d=1, w=weights * rows.p),
                    rows.assign(y=rows.y0, d=0, w=weights * (1 - rows.p)),
                ]
            )
            arguments = (self.formula(False), both, "kappa")
            fit = (
                ivqte(*arguments, quantiles, weights="w")
                if quantiles
                else ivate(*arguments, weights="w")
            )
            return fit.tidy().query("term == 'd'").estimate.to_numpy()
        weights = weights * (rows.p if target == "treated" else 1)
        weights = (weights * (0.5 + rows["rank"] if method == "counterfactual" else 1)).to_numpy()
        y0, y1 = rows.y0.to_numpy(), rows.y1.to_numpy()
        if quantiles is None:
            return np.array([np.average(y1 - y0, weights=weights)])
        return _quantile(y1, weights, quantiles) - _quantile(y0, weights, quantiles)
