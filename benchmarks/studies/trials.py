"""Trials: several arms, balance tables, families of tests and permutation tests."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from benchmarks.public import aer
from benchmarks.studies.harness import markdown, monte_carlo, percent, replicate
from ivqte import describe, ivate, ivqte, multiple_testing, permutation_test

QUARTILES = np.array([0.25, 0.5, 0.75])
TERMS = ["C(arm)[T.1]", "C(arm)[T.2]"]


@dataclass(frozen=True)
class Trial:
    """Each stratum has so many `units` in each arm, and a unit has `size` rows. Arm a adds a/2 to the
    outcome, which is normal, and multiplies its spread by 1 + a/4."""

    strata: int
    units: tuple[int, ...]
    size: int = 1
    selects: bool = False  # on a covariate and its square, in place of being randomised
    weighted: bool = False

    @property
    def rows(self):
        return self.strata * sum(self.units) * self.size

    @property
    def keywords(self):
        given = {
            "absorb": "g" * (self.strata > 1),
            "cluster": "c" * (self.size > 1),
            "weights": "w" * self.weighted,
        }
        return {keyword: value for keyword, value in given.items() if value}

    def sample(self, rng, effect=1.0):
        c = np.arange(self.rows) // self.size
        g, (x, noise, other) = c // sum(self.units), rng.normal(size=(3, self.rows))
        arm = np.tile(np.repeat(np.arange(len(self.units)), self.units), self.strata)[c]
        if self.selects:
            chances = softmax(
                np.column_stack([0 * x, 0.6 * x - 0.4, 0.3 * np.minimum(x**2, 4) - 0.8]), axis=1
            )
            arm = np.sum(rng.random((self.rows, 1)) > chances.cumsum(axis=1), axis=1)
        shared = [
            rng.normal(size=self.rows)[ids if has else slice(None)]
            for ids, has in ((g, self.strata > 1), (c, True))
        ]
        base = 0.5 * x + 0.3 * shared[0] + 0.4 * shared[1] + np.sqrt(0.5) * noise  # standard normal
        y = base * (1 + effect * arm / 4) + effect * arm / 2
        columns = {
            "y": y,
            "y2": 0.8 * base + 0.6 * other,
            "y3": np.exp(base),
            "arm": arm,
            "x": x,
            "g": g,
            "c": c,
        }
        return pd.DataFrame(columns).assign(w=rng.uniform(0.3, 3, self.rows))

    @staticmethod
    def effects(quantiles):
        """Of arm 1, of arm 2, and of arm 2 against arm 1."""
        each = 0.5 + (np.zeros(1) if quantiles is None else ndtri(quantiles) / 4)
        return np.concatenate([each, 2 * each, each])


@dataclass(frozen=True)
class Star:
    """Project STAR's pupils, in schools that are drawn anew. Each school's arms are shuffled among its
    pupils, so that none has an effect."""

    rows = 5000
    keywords = {"absorb": "g", "cluster": "g"}  # noqa: RUF012

    def sample(self, rng, effect=0.0):
        schools = _schools()
        drawn = (schools[j] for j in rng.integers(len(schools), size=len(schools)))
        return pd.concat(
            [s.assign(g=j, arm=rng.permutation(s.arm)) for j, s in enumerate(drawn)],
            ignore_index=True,
        )

    @staticmethod
    def effects(quantiles):
        return np.zeros(3 * (1 if quantiles is None else len(quantiles)))


@cache
def _schools():
    rows = aer("STAR").dropna(subset=["readk", "mathk", "stark", "lunchk"])
    columns = {
        "y": rows.readk + rows.mathk,
        "y2": rows.readk,
        "y3": rows.mathk,
        "x": 1 * (rows.lunchk == "free"),
    }
    data = pd.DataFrame(columns).assign(arm=pd.factorize(rows.stark, sort=True)[0])
    return [school for _, school in data.groupby(rows.schoolidk) if school.arm.nunique() == 3]


TRIALS = {
    "Unequal arms of 300, 150 and 75": Trial(1, (300, 150, 75)),
    "Selected on a covariate, weighted": Trial(1, (500, 500, 500), selects=True, weighted=True),
    "40 strata of 10, 5 and 5": Trial(40, (10, 5, 5)),
    "150 triples": Trial(150, (1, 1, 1)),
    "Clusters of 12: 30, 20 and 12": Trial(1, (30, 20, 12), 12),
    "20 strata of 3, 2 and 1 clusters": Trial(20, (3, 2, 1), 8),
    "4 strata of 10, 5 and 5 clusters": Trial(4, (10, 5, 5), 8),
    "Project STAR's rows": Star(),
}
METHODS = {"Weighting": {}, '`adjust="."`': {"adjust": "."}, "Matching": {"method": "matching"}}


def _covers(trial, quantiles, keywords, rng):
    data, keywords = trial.sample(rng), keywords | trial.keywords
    if quantiles is None:
        fit = ivate("y ~ C(arm) + x", data, **keywords)
    else:
        fit = ivqte("y ~ C(arm) + x", data, quantiles=quantiles, progress=False, **keywords)
    rows, truth = pd.concat([fit.tidy(), fit.contrast(*TERMS[::-1])]), trial.effects(quantiles)
    return (rows.conf_low <= truth) & (truth <= rows.conf_high)


def arms(count):
    yield f"Several arms: both effects and their contrast ({monte_carlo(count)})."
    cases = [*((None, keywords) for keywords in METHODS.values()), (QUARTILES, {})]
    rows = [
        [
            name,
            *(
                percent(replicate(partial(_covers, trial, *case), count, trial.rows)[0].mean(0))
                for case in cases
            ),
        ]
        for name, trial in TRIALS.items()
    ]
    yield markdown(["Design", *METHODS, "Quartiles, weighting"], rows)


def _false_rejections(trial, rng):
    data = trial.sample(rng, effect=0.0)
    family = multiple_testing(ivate("y + y2 + y3 ~ C(arm)", data, **trial.keywords), draws=2000)
    balance = describe(data, "y + y2 + x", "arm", **trial.keywords).tests()
    return [
        family.p_holm.min(),
        family.p_stepdown.min(),
        balance.p_value[0],
        balance.p_value.iloc[-1],
    ]


def families(count):
    yield f"True nulls that are rejected at 5% ({monte_carlo(count)})."
    rows = []
    for name, trial in TRIALS.items():
        if not getattr(trial, "selects", False):
            rates = np.mean(
                replicate(partial(_false_rejections, trial), count, trial.rows)[0] <= 0.05, axis=0
            )
            rows.append([name, *(percent(rate, (0, 0.065)) for rate in rates)])
    yield markdown(
        [
            "Design",
            "Any of six, Holm",
            "Any of six, step-down",
            "Balance, one difference",
            "Balance, joint",
        ],
        rows,
    )


PERMUTED = {
    "A count with ties, 60 and 30 rows": (Trial(1, (60, 30)), lambda d: np.floor(d.y3)),
    "12 pairs": (Trial(12, (1, 1)), lambda d: d.y3),
    "6 treated clusters of 30": (Trial(1, (24, 6), 15), lambda d: d.y3),
    "Project STAR's rows": (Star(), lambda d: d.y),
    "Equal means, and twice the spread in the smaller arm": (
        Trial(1, (300, 100)),
        lambda d: d.y * (1 + d.arm),
    ),
}


def _permuted(trial, outcome, rng):
    data = trial.sample(rng, effect=0.0).query("arm < 2").assign(y=outcome)
    keywords = {"absorb": "g"} if isinstance(trial, Star) else trial.keywords
    test = partial(
        permutation_test,
        "y ~ arm",
        data,
        draws=199,
        seed=rng.integers(2**32),
        progress=False,
        **keywords,
    )
    curve = test(QUARTILES)
    return [test().p_value, curve.tidy().p_value[1], curve.p_value]


def permutations(count):
    yield f"Permutation tests that reject at 5% ({monte_carlo(count)})."
    rows = []
    for name, case in PERMUTED.items():
        rates = np.mean(
            replicate(partial(_permuted, *case), count, case[0].rows)[0] <= 0.05, axis=0
        )
        cells = [percent(rate, (0, 0.065)) for rate in rates]
        rows.append(
            [name, *cells[:2], "" if "spread" in name else cells[2]]
        )  # its quartiles do differ
    yield markdown(["Design", "Mean", "Median", "Quartiles together"], rows)


def run(scale):
    yield "## Trials"
    yield from arms(400 * scale)
    yield from families(400 * scale)
    yield from permutations(400 * scale)
