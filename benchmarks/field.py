"""Designs of field experiments and surveys, in which the effect is one at every quantile."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Field:
    sample: Callable
    covariates: str = "x"
    keywords: dict = field(default_factory=dict)

    def formula(self, instrument):
        return f"y ~ d {'| z ' * instrument}+ {self.covariates}"


def _rows(rng, instrument, offered, shock, **columns):
    """Seven in ten comply if there is an instrument, and the others' outcomes differ."""
    size = len(offered)
    kind = rng.choice([0, 1, -1], size, p=[0.7, 0.1, 0.2]) * instrument
    x, d = columns.pop("x", rng.normal(size=size)), np.where(kind == 0, offered, kind > 0)
    y = d + 0.6 * kind + 0.4 * x + shock + rng.normal(size=size)
    return pd.DataFrame({"y": y, "d": d * 1, "z": offered * 1, "x": x, **columns})


def strata(rng, instrument, count=100, size=2, offered=1):
    stratum, place = np.divmod(np.arange(count * size), size)
    return _rows(rng, instrument, place < offered, rng.normal(size=count)[stratum], stratum=stratum)


def villages(rng, instrument, count=30, offered=15, spread=1.0, paired=False):
    """The offer and the covariate are a whole village's, and sizes are lognormal."""
    sizes = 4 + rng.lognormal(np.log(30) - spread**2 / 2, spread, count).astype(int)
    village = np.repeat(np.arange(count), sizes)
    shocks = 0.5 * rng.normal(size=count) + paired * rng.normal(size=count)[np.arange(count) // 2]
    chosen = village % 2 == 0 if paired else village < offered
    own = {"village": village, "stratum": village // 2, "x": rng.normal(size=count)[village]}
    return _rows(rng, instrument, chosen, shocks[village], **own)


def schools(rng, instrument, count=20):
    """Pupils are offered within schools of uneven size, whose effects differ evenly about one."""
    school = np.repeat(np.arange(count), 10 + rng.lognormal(3.3, 0.8, count).astype(int))
    offered, (level, gain) = rng.random(len(school)) < 0.5, rng.normal(size=(2, count))
    rows = _rows(rng, instrument, offered, 0.5 * level[school], school=school)
    return rows.assign(y=rows.y + 0.6 * (rows.d - 0.5) * gain[school])


def panel(rng, instrument, firms=40, years=12):
    """Both the offer and the outcome have a part for the firm and one for the year."""
    firm, year = np.divmod(np.arange(firms * years), years)
    taste, shock = (rng.normal(size=firms)[firm] + rng.normal(size=years)[year] for _ in range(2))
    offered = taste + rng.normal(size=len(firm)) > 0
    return _rows(rng, instrument, offered, 0.6 * shock, firm=firm, year=year)


def survey(rng, instrument, n=2000, spread=1.5):
    return _rows(rng, instrument, rng.random(n) < 0.5, 0.0, w=rng.lognormal(0, spread, n))


def few_offered(rng, instrument, n=400, offered=12):
    return _rows(rng, instrument, np.arange(n) < offered, 0.0)


def many_terms(rng, instrument, n=240, terms=30):
    others = {f"x{j}": rng.normal(size=n) for j in range(terms)}
    return _rows(rng, instrument, rng.random(n) < 0.5, 0.1 * sum(others.values()), **others)


_VILLAGE = {"cluster": "village"}
FIELDS = {
    "80 equal villages": Field(partial(villages, count=80, offered=40, spread=0), "x", _VILLAGE),
    "100 pairs": Field(strata, "C(stratum)"),
    "60 strata of four, one offered": Field(partial(strata, count=60, size=4), "x + C(stratum)"),
    "20 strata of twelve": Field(partial(strata, count=20, size=12, offered=6), "C(stratum)"),
    "15 pairs of villages": Field(
        partial(villages, spread=0.4, paired=True), "C(stratum)", _VILLAGE
    ),
    "30 uneven villages": Field(villages, "x", _VILLAGE),
    "12 equal villages": Field(partial(villages, count=12, offered=6, spread=0), "1", _VILLAGE),
    "6 of 60 villages offered": Field(
        partial(villages, count=60, offered=6, spread=0.5), "1", _VILLAGE
    ),
    "20 schools with their dummies": Field(schools, "x + C(school)", {"cluster": "school"}),
    "40 firms × 12 years": Field(panel, "x", {"cluster": ["firm", "year"]}),
    "Lognormal weights": Field(survey, "x", {"weights": "w"}),
    "12 of 400 rows offered": Field(few_offered, "1"),
    "31 covariates on 240 rows": Field(
        many_terms, " + ".join(["x", *map("x{}".format, range(30))])
    ),
}
