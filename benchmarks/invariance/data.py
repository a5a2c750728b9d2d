"""The samples, and the changes to them. A printed call runs after `import *` from here."""

from functools import cache

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from benchmarks.designs import Population
from ivqte import Kernel, Known, Learner, Logit, Probit, Series, ivate, ivqte

__all__ = [
    "Kernel", "Known", "Learner", "LinearDiscriminantAnalysis", "Logit", "Probit", "Series",
    "ivate", "ivqte", "moved", "rebased", "repeated", "rescaled", "sample", "shuffled", "with_gaps",
]  # fmt: skip

ROWS = 480
OUTCOMES = {
    "smooth": lambda latent: latent,
    "rounded": lambda latent: np.round(np.exp(0.25 * latent + 0.3)) - 1,  # a count, from zero
    "zeros": lambda latent: np.maximum(latent - 1, 0),
}


@cache
def _sample(outcome):
    rng = np.random.default_rng(0)
    rows = Population(compliers=0.75, steepness=0.5, clustered=True).sample(ROWS, rng)
    region, firm = rng.integers(3, size=ROWS), rng.integers(4, size=ROWS)
    latent, observed = rows.y + 0.3 * region - 0.2 * firm, OUTCOMES[outcome]
    data = rows[["d", "z", "x1", "score"]].assign(
        y=observed(latent),
        y2=observed(latent + rng.normal(size=ROWS)),
        b=1 * (latent > 2),
        b2=1 * (latent + rng.normal(size=ROWS) > 2),
        x1_moved=0.2 + 0.8 * rows.x1,
        region=pd.Categorical.from_codes(region, ["east", "north", "west"]),
        firm=firm,
        school=rows.school // 4,
        year=rng.integers(2000, 2004, size=ROWS),
        half=rows.x2,
        w=rng.uniform(0.5, 2, ROWS),
        copies=rng.choice([1, 1, 2, 3], ROWS),
        age=rng.integers(18, 70, ROWS),
    )
    data = data.set_axis(1000 + 3 * rng.permutation(ROWS))  # labels that are not positions
    data["arm"] = np.array(["a", "b", "c"])[data.d * rng.integers(1, 3, ROWS)]
    return data.assign(town=_towns(data))


def _towns(data):
    """Levels of three to five rows, which every option keeps or drops whole. A level of one row
    would be dropped by absorb= and kept by C(), and the two then count their rows differently."""
    cells = data.groupby(["half", data.age < 62, with_gaps(data).isna().any(axis=1)])
    town = np.minimum(cells.cumcount() // 3, cells.d.transform("size") // 3 - 1)
    return ROWS * cells.ngroup() + town + 1


def sample(outcome):
    return _sample(outcome).copy()


def with_gaps(data):
    return data.assign(
        x1=data.x1.mask(data.index % 23 == 0),
        **{name: data[name].mask(data.index % 29 == 0) for name in ("y", "y2", "b", "b2")},
    )


def moved(data):
    """The counterfactual population, in whatever units x1 has."""
    return data.assign(x1=data.x1_moved)


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def rescaled(data, outcome=1.0, covariate=1.0, origin=0.0):
    return data.assign(
        **{name: outcome * data[name] for name in ("y", "y2")},
        **{name: origin + covariate * data[name] for name in ("x1", "x1_moved")},
    )


def rebased(data):
    return data.assign(region=data.region.cat.reorder_categories(["west", "east", "north"]))


def repeated(data):
    return data.loc[data.index.repeat(data.copies)]
