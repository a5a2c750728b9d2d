"""Programs written against the release, and everything that they can read from their results.

`answers.json.gz` holds what commit 9cc1768 answered. It was written by running this module with
that commit's package first on the path, and is never rewritten.
"""

import gzip
import inspect
import json
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import ivqte
from benchmarks.designs import move
from ivqte import Kernel, Known, Learner, Logit, Probit, Series, ivate
from tests.support import IV, NO_IV, QUARTILES, draw, load

PATH = Path(__file__).with_name("answers.json.gz")
K401K = "nettfa ~ p401k | e401k + inc + age + marr + fsize"
K401K_NO_IV = "nettfa ~ p401k + inc + age + marr + fsize"
CARD = "lwage ~ I(educ > 12) | nearc4 + black + age + smsa66 + south66"
LALONDE = "re78 ~ treat + age + educ + black + hisp + marr + re74 + re75"


def quantile(formula, data, method="auto", **keywords):
    return ivqte.ivqte(formula, data, method, QUARTILES, **keywords)


DOORS = {"quantiles": quantile, "mean": ivate}


@cache
def rows(**features):
    return draw(1200, 7, **features).assign(b=lambda r: 1 * (r.y > 1.5))


@cache
def others():
    return move(draw(700, 8))


def _logistic():
    from sklearn.linear_model import LogisticRegression

    return Learner(LogisticRegression())


SCORES = {
    "logit by name": lambda: "logit",
    "logit": Logit,
    "logit with terms": lambda: Logit("poly(x1, 2) * x2"),
    "constant": lambda: Logit("1"),
    "probit": Probit,
    "series": Series,
    "series with terms": lambda: Series("x1 + x2"),
    "kernel": Kernel,
    "known": lambda: Known("score"),
}
SMOOTHERS = {
    "kernel": Kernel(),
    "paper's kernel": Kernel(constant=3.2),
    "local linear": Kernel(degree=1),
    "boundary": Kernel(boundary=True, order=4),
    "series": Series(),
    "series with terms": Series("poly(x1, 2) * x2"),
    "logit": Logit(),
}


def _defaults():
    """Calls that name nothing, on data that show nothing against the released defaults."""
    samplings = {
        "plain": ({}, {}),
        "clusters": ({"clustered": True}, {"cluster": "school"}),
        "weights": ({"weighted": True}, {"weights": "w"}),
        "skewed": ({"outcome": "skewed"}, {}),
    }
    for entry_point, fit in DOORS.items():
        for label, (features, keywords) in samplings.items():
            for method in ("weighting", "matching", "kappa"):
                for instrument, formula in ((True, IV), (False, NO_IV)):
                    yield (
                        f"default {entry_point} {method} {'iv' if instrument else 'no iv'} {label}",
                        lambda f=fit, a=formula, m=method, i=instrument, x=features, k=keywords: f(
                            a, rows(instrument=i, **x), m, **k
                        ),
                    )
            yield (
                f"default {entry_point} counterfactual {label}",
                lambda f=fit, x=features, k=keywords: f(
                    NO_IV, rows(instrument=False, **x), counterfactual=move, **k
                ),
            )
        yield f"default {entry_point} nsw", lambda f=fit: f("re78 ~ treat", load("nsw"))
        yield f"default {entry_point} nsw covariates", lambda f=fit: f(LALONDE, load("nsw"))
        yield (
            f"default {entry_point} subset",
            lambda f=fit: f(IV, rows(), subset="x1 > -1", level=0.9),
        )
        yield (
            f"default {entry_point} interaction",
            lambda f=fit: f("y ~ d + d:x2 | z + x1 + x2", rows(), "kappa"),
        )
        for method in ("weighting", "matching", "kappa"):
            yield (
                f"default {entry_point} {method} bootstrap",
                lambda f=fit, m=method: f(IV, rows(), m, vcov="bootstrap", draws=12, seed=3),
            )
        yield (
            f"default {entry_point} counterfactual bootstrap",
            lambda f=fit: f(
                NO_IV, rows(instrument=False), counterfactual=move, vcov="bootstrap", draws=8
            ),
        )


def _named():
    """Calls that name their first step, their smoother and their standard errors."""
    for entry_point, front in DOORS.items():
        fit = partial(front, vcov="analytic")
        for label, score in SCORES.items():
            for method in ("weighting", "matching", "kappa"):
                yield (
                    f"named {entry_point} {method} {label}",
                    lambda f=fit, m=method, s=score: f(IV, rows(), m, propensity=s()),
                )
        yield f"named {entry_point} learner", lambda f=fit: f(IV, rows(), propensity=_logistic())
        for label, keywords in {
            "treated": {"target": "treated"},
            "trimmed": {"trim": 0.15},
            "untrimmed": {"trim": None},
            "projected": {"projection": "series"},
            "projected on terms": {"projection": Series("y")},
            "projected by kernel": {"projection": "kernel"},
            "matching treated": {"method": "matching", "target": "treated"},
            "matching adjusted": {"method": "matching", "adjust": "x1 + x2"},
            "matching density": {"method": "matching", "support": "density"},
            "matching fixed": {"method": "matching", "smoother": Kernel(bandwidth=0.4)},
        }.items():
            yield (
                f"named {entry_point} {label}",
                lambda f=fit, k=keywords: f(IV, rows(), propensity="logit", **k),
            )
        yield (
            f"named {entry_point} matching on covariates",
            lambda f=fit: f(IV, rows(), "matching", match_on="covariates", smoother=Kernel()),
        )
        for label, smoother in SMOOTHERS.items():
            for kind, people in (
                ("moved", lambda: move),
                ("independent", others),
                ("same", lambda: None),
            ):
                for target in ("all", "treated")[: 1 if isinstance(smoother, Series) else 2]:
                    yield (
                        f"named {entry_point} counterfactual {label} {kind} {target}",
                        lambda f=fit, s=smoother, p=people, t=target: f(
                            NO_IV,
                            rows(instrument=False),
                            "counterfactual",
                            counterfactual=p(),
                            smoother=s,
                            target=t,
                        ),
                    )
        for method in ("weighting", "matching", "kappa"):
            yield (
                f"named {entry_point} {method} 401k",
                lambda f=fit, m=method: f(K401K, load("k401k"), m, propensity="logit"),
            )
        yield (
            f"named {entry_point} card",
            lambda f=fit: f(CARD, load("card"), propensity="probit", weights="weight"),
        )
        yield (
            f"named {entry_point} lalonde",
            lambda f=fit: f(
                LALONDE,
                pd.concat([load("nsw").query("treat == 1"), load("cps")]),
                "matching",
                propensity="logit",
                target="treated",
            ),
        )
        yield (
            f"named {entry_point} counterfactual 401k",
            lambda f=fit: f(
                K401K_NO_IV,
                load("k401k").iloc[::4],
                counterfactual=lambda r: r.assign(inc=1.1 * r.inc),
                smoother=Kernel(),
            ),
        )
    kappa = partial(quantile, method="kappa", propensity="logit", vcov="analytic")
    yield "named kappa on terms", lambda: kappa(IV, rows(), projection=Series("poly(y, 3) + x1"))
    yield "named kappa by kernel", lambda: kappa(IV, rows(), projection="kernel")
    yield "named kappa paper's bandwidth", lambda: kappa(IV, rows(), bandwidth="paper")
    yield "named kappa noncrossing", lambda: kappa(IV, rows().head(300), noncrossing=True)
    mean = partial(ivate, vcov="analytic")
    for link, loss in (("probit", "ml"), ("logit", "ls"), ("random_probit", "ls")):
        yield (
            f"named kappa {link}",
            lambda a=link, b=loss: mean(
                "b ~ d | z + x1 + x2", rows(), "kappa", link=a, loss=b, propensity="logit"
            ),
        )
    yield "named biprobit", lambda: mean("b ~ d | z + x1 + x2", rows(), "biprobit")
    yield "named 2sls", lambda: mean(IV, rows(clustered=True), "2sls", cluster="school")
    yield (
        "named 2sls interaction",
        lambda: mean("y ~ d + d:x2 + x2 | z + z:x2 + x2", rows(), "2sls"),
    )
    yield (
        "named 2sls two instruments",
        lambda: mean(
            "lwage ~ educ + age + black | nearc2 + nearc4 + age + black", load("card"), "2sls"
        ),
    )


def _tests():
    def one_sided():
        return rows().assign(d=lambda r: r.d * r.z)

    for label, score in (
        ("logit", "logit"),
        ("terms", Logit("poly(x1, 2) * x2")),
        ("series", "series"),
    ):
        yield (
            f"test unconfoundedness {label}",
            lambda s=score: ivqte.unconfoundedness_test(IV, one_sided(), propensity=s),
        )
        yield (
            f"test validity {label}",
            lambda s=score: ivqte.instrument_validity_test(IV, rows(), propensity=s, draws=300),
        )
    yield "test validity default", lambda: ivqte.instrument_validity_test(IV, rows(), draws=300)


CALLS = dict([*_defaults(), *_named(), *_tests()])


def _members(fit):
    yield "nobs", lambda: fit.nobs
    yield "tidy", lambda: fit.tidy().iloc[:, 2:]
    yield "cov", lambda: fit.cov
    yield "band", lambda: fit.band()
    yield "no_effect", lambda: fit.test("no_effect").statistic
    if fit.method in ("kappa", "2sls", "biprobit"):
        yield "predict", lambda: fit.predict().head(3)
        yield "margins", lambda: fit.margins()[["estimate", "std_error"]]
        yield "first_stage", lambda: fit.first_stage.tidy()[["estimate", "std_error"]]
    else:
        yield "quantiles", lambda: fit.distributions.quantiles()
        yield "means", lambda: fit.distributions.mean()
        yield "inequality", lambda: fit.distributions.inequality()[["estimate", "std_error"]]
    if fit.method != "counterfactual":
        yield "balance", lambda: fit.diagnostics().balance
    if fit.method == "matching":
        yield "effect_by_score", lambda: fit.effect_by_score([0.4, 0.6]).iloc[:, :2]


def answers(found):
    """Each member's numbers, leaving out the members that this kind of result refuses."""
    if not hasattr(found, "tidy"):
        return {"test": [found.statistic, found.p_value]}
    numbers = {}
    for name, member in _members(found):
        try:
            numbers[name] = np.ravel(np.asarray(member(), dtype=float)).tolist()
        except ivqte.IvqteError:
            continue
    return numbers


def signatures():
    """The arguments of every public function, class and member of a result, in order."""
    fit = ivate(IV, rows())
    owners = {"ivqte": (ivqte, ivqte.__all__), "datasets": (ivqte.datasets, ivqte.datasets.__all__)}
    for label, value in {
        "result": fit,
        "distributions": fit.distributions,
        "table": fit.summary(),
        "diagnostics": fit.diagnostics(),
    }.items():
        owners[label] = (type(value), [name for name in dir(value) if not name.startswith("_")])
    found = {}
    for label, (owner, names) in owners.items():
        for name in names:
            member = getattr(owner, name, None)
            takes_arguments = inspect.isfunction(member) or hasattr(member, "__dataclass_fields__")
            parameters = inspect.signature(member).parameters.values() if takes_arguments else ()
            found[f"{label}.{name}"] = [[p.name, p.kind.name] for p in parameters]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not PATH.exists():
        record = {
            "signatures": signatures(),
            "answers": {k: answers(c()) for k, c in CALLS.items()},
        }
        PATH.write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))
