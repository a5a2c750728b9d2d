"""Data and calls that many tests share."""

import os
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import ivqte
from benchmarks.designs import Population
from ivqte.datasets.catalogue import CATALOGUE
from ivqte.results.bounds import AttritionBounds

ROOT = Path(__file__).parents[1]
QUARTILES = (0.25, 0.5, 0.75)
IV = "y ~ d | z + x1 + x2"
NO_IV = "y ~ d + x1 + x2"


def draw(n=600, seed=1, **features):
    rows = Population(**features).sample(n, np.random.default_rng(seed))
    return rows.drop(columns=["y0", "y1", "complier"])


@cache
def _loaded(name):
    return ivqte.datasets.load(name)


def outside(file):
    """A file that may not be redistributed."""
    if not (path := Path(os.environ.get("IVQTE_DATA", "?"), file)).is_file():
        pytest.skip(f"{file} is not shipped; put it in the folder named by IVQTE_DATA")
    return ivqte.read_data(path)


def load(name):
    """A data set. One that is not shipped must be in IVQTE_DATA: tests download nothing."""
    entry = CATALOGUE[name]
    if not (entry.shipped or Path(os.environ.get("IVQTE_DATA", "?"), entry.file).is_file()):
        pytest.skip(f"{entry.file} is not shipped; put it in the folder named by IVQTE_DATA")
    return _loaded(name).copy()


@dataclass(frozen=True)
class Call:
    """One way to estimate an effect, for tests that hold for every method."""

    entry_point: str
    method: str
    instrument: bool
    keywords: dict = field(default_factory=dict)
    outcome: str = "y"
    arms: bool = False  # the treated are split into two arms by the offer

    def __str__(self):
        extra = "".join(f"-{v}" for v in self.keywords.values() if isinstance(v, str))
        return f"{self.entry_point}-{self.method}-{'iv' if self.instrument else 'noiv'}{extra}{'-arms' * self.arms}"

    @property
    def conditional(self):
        return self.any_treatment or self.method in ("kappa", "biprobit")

    @property
    def any_treatment(self):
        return self.method in ("2sls", "ols", "ivqr", "qr", "rif")

    @property
    def has_score(self):
        if self.method == "kappa":
            return self.instrument
        return self.method in ("weighting", "matching") and "match_on" not in self.keywords

    def formula(self, y=None, d="d", z="z", x="x1 + x2"):
        d = f"C({d} * (1 + {z}))" if self.arms else d
        return f"{y or self.outcome} ~ {d} {f'| {z} ' if self.instrument else ''}+ {x}"

    def __call__(self, data, formula=None, **keywords):
        keywords = {**self.keywords, **keywords}
        if self.entry_point == "attrition_bounds":
            return ivqte.attrition_bounds(formula or self.formula(), data, **keywords)
        if self.entry_point == "ivqte":
            keywords.setdefault("quantiles", QUARTILES)
        return getattr(ivqte, self.entry_point)(
            formula or self.formula(), data, self.method, **keywords
        )


CALLS = [
    Call("ivqte", method, instrument)
    for method in ("kappa", "weighting")
    for instrument in (True, False)
] + [
    Call("ivate", "kappa", True),
    Call("ivate", "kappa", False),
    Call("ivate", "kappa", True, {"link": "probit"}, "b"),
    Call("ivate", "weighting", True),
    Call("ivate", "weighting", False),
    Call("ivqte", "matching", True),
    Call("ivqte", "matching", False),
    Call("ivate", "matching", False),
    Call("ivate", "matching", True, {"match_on": "covariates"}),
    Call("ivqte", "counterfactual", False),
    Call("ivate", "counterfactual", False),
    Call("ivate", "2sls", True),
    Call("ivate", "biprobit", True, outcome="b"),
    Call("ivqte", "ivqr", True),
    Call("ivqte", "qr", False),
    Call("ivqte", "rif", False),
    Call("ivate", "ols", False),
]


FURTHER_CALLS = [
    Call("attrition_bounds", "weighting", True),
    Call("ivqte", "weighting", False, arms=True),
    Call("ivate", "matching", False, arms=True),
]


def for_inputs(condition=lambda call: True):
    """For a test of what a call makes of its data, which takes in several arms and attrition bounds too."""
    calls = [call for call in (*CALLS, *FURTHER_CALLS) if condition(call)]
    return pytest.mark.parametrize("call", calls, ids=str)


def for_calls(condition=lambda call: True):
    return pytest.mark.parametrize("call", [c for c in CALLS if condition(c)], ids=str)


def effect(fit):
    """The treatment's estimates and standard errors."""
    rows = fit.tidy().rename(columns={"lower": "estimate", "lower_std_error": "std_error"})
    return rows[rows.term == rows.term[0]][["estimate", "std_error"]].to_numpy()


def assert_same(fit, expected, scale=1.0, rtol=1e-7):
    assert fit.nobs == expected.nobs
    assert np.isfinite(effect(expected)).all()
    np.testing.assert_allclose(effect(fit) / scale, effect(expected), rtol=rtol)


def note(fit):
    """The summary in detail, on one line."""
    has_detail = hasattr(fit, "summary") and not isinstance(fit, AttritionBounds)
    return " ".join(str(fit.summary(detail=True) if has_detail else fit).split())


def coverage(population, n, replications, fit, truth):
    """The share of 95% intervals that cover, and mean standard error over spread, by estimate."""
    draws = [population.sample(n, np.random.default_rng([n, r])) for r in range(replications)]
    estimates, errors = np.array([effect(fit(data)) for data in draws]).transpose(2, 0, 1)
    covered = np.abs(estimates - truth) <= 1.96 * errors
    return covered.mean(axis=0), errors.mean(axis=0) / estimates.std(axis=0)


def assert_calibrated(population, n, replications, fit, truth):
    """Coverage and standard errors within 3.3 Monte Carlo errors of what they should be."""
    covered, ratio = coverage(population, n, replications, fit, truth)
    assert np.abs(covered - 0.95).max() < 3.3 * np.sqrt(0.95 * 0.05 / replications), covered
    assert np.abs(ratio - 1).max() < 3.3 / np.sqrt(2 * replications), ratio


def assert_covers(fit, truth, replications):
    """The treatment's 95% intervals from `fit(rng)` cover, to within 3.3 Monte Carlo errors."""
    rows = [
        fit(np.random.default_rng([replications, r])).tidy().iloc[0] for r in range(replications)
    ]
    covered = np.mean([row.conf_low <= truth <= row.conf_high for row in rows])
    assert covered > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / replications), covered
