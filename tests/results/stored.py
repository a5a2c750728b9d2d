"""Results that between them hold every stored key, and what a user can ask of each.

`python -m tests.results.stored` writes the current format's file. Never rewrite an older one: it
stands for what users have on disk.
"""

import gzip
import pickle
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import untidy
from benchmarks.designs import move
from ivqte import Kernel, Known, Learner, Logit, Series, ivate, ivqte
from tests.support import IV, NO_IV, draw


def path(version):
    return Path(__file__).with_name(f"format_{version}.pickle.gz")


def fits():
    from sklearn.linear_model import LogisticRegression

    data, middle = draw(150, compliers=0.8), [0.4, 0.6]
    return [
        ivqte("y ~ d + d:x1 | z + center(x1) + C(x2)", data, "kappa", middle),
        ivqte(IV, data, quantiles=middle, propensity=Series("x1"), cluster="school"),
        ivqte(NO_IV, data, "matching", middle, propensity="kernel", target="treated", adjust="x1"),
        ivqte(NO_IV, data, quantiles=middle, counterfactual=move, target="treated"),
        ivate(NO_IV, data, counterfactual=move(data), smoother=Logit()),
        ivate(NO_IV, data, counterfactual=move, smoother=Series()),
        ivate(IV, data, propensity=Learner(LogisticRegression())),
        ivate("I(y > 1.5) ~ d | z + x1", data, "kappa", link="probit", propensity=Known(0.5)),
        ivate(IV, data, "2sls"),
    ]


def coded_fits():
    """What a formula can learn from the rows, and warnings. `format_1_coded` holds these too."""
    data = draw(150, compliers=0.8)
    terms = [
        "poly(x1, 3) + C(x2, contr.sum)",
        "bs(x1, df=4) + x2",
        "scale(cr(x1, df=3, constraints='center')) + I(standardize(x2))",
        "cc(x1, df=3) + np.log(1 + x2)",
        "pd.cut(x1, [-99, 0.2, 0.6, 99]) + x2",
    ]
    return [
        *(ivate(f"y ~ d + {each}", data, "kappa", context={"pd": pd, "np": np}) for each in terms),
        ivqte(IV, data, quantiles=[0.02, 0.5], projection="series", vcov="bootstrap", draws=10),
        ivate("I(y > 1.5) ~ d | z + x1", draw(400), "biprobit"),
        ivate(NO_IV, data, "matching", match_on="covariates", smoother=Kernel(boundary=True)),
    ]


def newer_fits():
    data = draw(150, instrument=False)
    whole = data.assign(y=data.y.round(), x2=data.index % 6)
    sites = draw(2000, compliers=0.9).assign(site=lambda rows: rows.index % 128)
    curved = untidy.life_cycle(np.random.default_rng(0), 300)
    cells = untidy.rare_cells(np.random.default_rng(0), 150)
    with mock.patch("ivqte.numerics.linalg.MOST_KEPT", 1):
        as_if_long = ivate(NO_IV, data.assign(person=data.index + 7), id="person")
    return [
        as_if_long,
        ivqte("y ~ C(arm) + x1", data.assign(arm=data.index % 3), quantiles=[0.4, 0.6]),
        ivate("y ~ d + .", curved),
        ivate(NO_IV, data, propensity=Logit(recalibrated=True)),
        ivqte(NO_IV, whole, quantiles=[0.4, 0.6], cluster=["school", "x2"], frequency=1 + data.x2),
        ivqte(NO_IV, whole, quantiles=[0.4, 0.6], ties="interpolate"),
        ivate("y ~ d + .", cells, counterfactual=untidy.switched_on),
        ivate(NO_IV, data, counterfactual=draw(8, seed=2), smoother=Series(), target="treated"),
        ivate("y ~ d | z + x1 + x2 + C(site)", sites, "kappa"),
        ivate("y ~ d | z + x1", sites, "2sls", absorb="x2"),
        ivate("y ~ d + x1 + x2", data, "ols", cluster="school", vcov="jackknife"),
        ivate("y ~ d + x1 + I(2 * x1) + I(x2.shift().fillna(0))", data, "ols"),
        ivqte(NO_IV, data, quantiles=0.5, convention="stata", trim=0.3),
        ivate(
            NO_IV,
            data.set_axis([f"r{j}" for j in data.index]),
            adjust="x1",
            target="untreated",
            subset="x1 > -1",
        ),
    ]


def write(target, found):
    if not target.exists():
        content = pickle.dumps([(fit, answers(fit)) for fit in found], 4)
        target.write_bytes(gzip.compress(content, mtime=0))


def answers(fit):
    """Numbers that come from every part of a result."""
    found = [fit.params, fit.cov, fit.band(), fit.diagnostics().balance]
    if fit.method in ("kappa", "2sls", "ivqr", "qr", "ols", "rif"):
        found += [
            fit.predict({"d": [0, 1], "x1": [0.5, 1.0], "x2": [1, 0], "site": [3, 0]}),
            fit.margins().std_error,
        ]
    elif fit.method != "biprobit":
        terms = fit.tidy().term.unique()
        arm = {"term": terms[1]} if len(terms) > 1 else {}
        found += [fit.distributions.band(), fit.distributions.inequality(**arm).std_error]
    if fit.method == "counterfactual":
        found.append(fit.test("status_quo").statistic)
    return np.concatenate([np.ravel(part) for part in found]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    everything = [*fits(), *coded_fits(), *newer_fits()]
    write(path(everything[0].format_version), everything)
