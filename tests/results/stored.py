"""Results that between them hold every stored class, and what a user can ask of each.

`python -m tests.results.stored` writes the current format's file. Never rewrite an older one: it
stands for what users have on disk.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np

from benchmarks.designs import move
from ivqte import Known, Learner, Logit, Series, ivate, ivqte
from ivqte.results.storage import FORMAT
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


def answers(fit):
    """Numbers that come from every part of a result."""
    found = [fit.params, fit.cov, fit.band(), fit.diagnostics().balance]
    if fit.method in ("kappa", "2sls"):
        found += [
            fit.predict({"d": [0, 1], "x1": [0.5, 1.0], "x2": [1, 0]}),
            fit.margins().std_error,
        ]
    else:
        found += [fit.distributions.band(), fit.distributions.inequality().std_error]
    if fit.method == "counterfactual":
        found.append(fit.test("status_quo").statistic)
    return np.concatenate([np.ravel(part) for part in found]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not path(FORMAT).exists():
        path(FORMAT).write_bytes(
            gzip.compress(pickle.dumps([(fit, answers(fit)) for fit in fits()], 4), mtime=0)
        )
