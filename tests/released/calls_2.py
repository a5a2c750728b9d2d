"""Programs written against the second release, and everything that they can read from their results.

`answers_2.json.gz` holds what commit 76fdc50 answered. It was written by running this module with
that commit's package first on the path, and is never rewritten.
"""

import contextlib
import gzip
import inspect
import io
import json
import re
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import ivqte
from benchmarks import untidy
from benchmarks.designs import move
from ivqte import Kernel, Learner, Logit, Series, compare, describe, ivate
from ivqte.cli import main
from tests.released import calls
from tests.released.calls import CARD, DOORS, K401K, K401K_NO_IV, LALONDE, quantile
from tests.support import CALLS as METHODS
from tests.support import IV, NO_IV, draw, load

PATH = Path(__file__).with_name("answers_2.json.gz")


@cache
def rows(n=600, **features):
    rng = np.random.default_rng(11)
    return draw(n, 9, **features).assign(
        b=lambda r: 1 * (r.y > 1.5),
        x3=rng.normal(size=n),
        region=rng.choice(["north", "south", "west"], n),
        year=rng.integers(2001, 2013, n),
        copies=rng.integers(1, 4, n),
    )


def _of(call, **features):
    return rows(instrument=call.instrument, **features)


def _sampling():
    """Every method, under every way in which rows can have been drawn."""
    ways = {
        "plain": ({}, {}),
        "weights and clusters": (
            {"weighted": True, "clustered": True},
            {"weights": "w", "cluster": "school"},
        ),
        "two ways": ({"clustered": True}, {"cluster": ["school", "year"]}),
        "frequency": ({"n": 300}, {"frequency": "copies"}),
        "absorbed": ({}, {"absorb": "region"}),
    }
    for call in (each for each in METHODS if each.method != "rif"):
        for label, (features, keywords) in ways.items():
            yield f"{call} {label}", lambda c=call, x=features, k=keywords: c(_of(c, **x), **k)
        yield f"{call} small", lambda c=call: c(_of(c, n=150, compliers=0.8))
        if call.entry_point == "ivqte":
            for outcome in ("zeros", "count"):
                yield f"{call} {outcome}", lambda c=call, o=outcome: c(_of(c, outcome=o))
            yield (
                f"{call} interpolated",
                lambda c=call: c(_of(c).assign(y=lambda r: r.y.round()), ties="interpolate"),
            )
        if call.method in ("weighting", "2sls", "qr", "ols"):
            yield (
                f"{call} jackknife",
                lambda c=call: c(_of(c, n=200, clustered=True), cluster="school", vcov="jackknife"),
            )
            yield f"{call} bootstrap", lambda c=call: c(_of(c), vcov="bootstrap", draws=10, seed=2)


def _forest():
    from sklearn.tree import DecisionTreeClassifier

    return Learner(DecisionTreeClassifier(min_samples_leaf=60, random_state=0))


def _options():
    for entry_point, fit in DOORS.items():
        for label, keywords in {
            "doubly robust": {"adjust": "x1 + x2"},
            "doubly robust on the covariates": {"adjust": "."},
            "untreated": {"target": "untreated"},
            "crump": {"trim": "crump"},
            "matching on more": {"method": "matching", "match_on": "propensity + x2"},
            "matching on a share": {"method": "matching", "support": 0.05},
        }.items():
            yield f"{entry_point} {label}", lambda f=fit, k=keywords: f(IV, rows(), **k)
        yield f"{entry_point} tree", lambda f=fit: f(IV, rows(), propensity=_forest())
        plain = partial(rows, instrument=False)
        for label, people in {
            "function": lambda: move,
            "copy": lambda: move(rows(instrument=False)),
            "part": lambda: move(rows(instrument=False)).iloc[::2],
            "few others": lambda: move(draw(25, 3)),
        }.items():
            yield (
                f"{entry_point} counterfactual {label}",
                lambda f=fit, p=people, r=plain: f(NO_IV, r(), counterfactual=p()),
            )
        yield (
            f"{entry_point} counterfactual trimmed",
            lambda f=fit, r=plain: f(NO_IV, r(), counterfactual=move, trim=0.1),
        )
        for method in ("weighting", "kappa"):
            yield (
                f"{entry_point} {method} many levels",
                lambda f=fit, m=method: f(
                    f"{IV} + C(site)",
                    rows(2600, compliers=0.9).assign(site=lambda r: r.index % 130),
                    m,
                ),
            )
    for method in ("weighting", "kappa"):
        yield f"stata {method}", lambda m=method: quantile(IV, rows(), m, convention="stata")
    yield "balanced", lambda: quantile(IV, rows(), "kappa", balanced=True)
    yield "ivqr bandwidth", lambda: quantile(IV, rows(), "ivqr", bandwidth=0.5)
    yield "ivqr two instruments", lambda: quantile("y ~ x1 | d ~ z + z:x1", rows(), "ivqr")
    yield "2sls two treatments", lambda: ivate("y ~ x1 | d + d:x1 ~ z + z:x1", rows(), "2sls")
    yield "2sls overidentified", lambda: ivate("y ~ x1 | d ~ z + z:x1", rows(), "2sls")
    yield "2sls two factors", lambda: ivate("y ~ x1 | school + year | d ~ z", rows(), "2sls")
    yield "ols cells", lambda: ivate(NO_IV, rows(), "ols", absorb="region^year")
    yield "ols arms", lambda: ivate("y ~ region + x1", rows(), "ols")
    yield "qr arms", lambda: quantile("y ~ C(region) + x1", rows(), "qr")
    yield "pairs", lambda: ivate("y ~ d + C(pair)", _pairs(), "ols")
    yield "pairs by weighting", lambda: ivate("y ~ d + C(pair)", _pairs())


def _pairs():
    return rows().head(120).assign(d=lambda r: r.index % 2, pair=lambda r: r.index // 2)


def _untidy():
    """Data on which the defaults depart from a plain logit or a plain kernel."""
    names = "life_cycle opposed floored zero_earnings entitlement two_thresholds site_numbers"
    for name in names.split():
        yield f"grown {name}", lambda n=name: ivate("y ~ d + .", _drawn(n))
    yield "grown quantiles", lambda: quantile("y ~ d + .", _drawn("life_cycle"))
    yield "grown matching", lambda: ivate("y ~ d + .", _drawn("opposed"), "matching")
    for name, change in (("wide", untidy.shifted), ("rare_cells", untidy.switched_on)):
        for entry_point, fit in DOORS.items():
            yield (
                f"flexible {entry_point} {name}",
                lambda f=fit, n=name, c=change: f("y ~ d + .", _drawn(n), counterfactual=c),
            )


def _drawn(name):
    return getattr(untidy, name)(np.random.default_rng(4))


def _formulas():
    for formula in (
        "np.exp(y / 4) ~ d + poly(x1, 3) + region",
        "I(y - x3) ~ d + bs(x1, df=4) + C(region, contr.sum)",
        "y ~ d * center(x1) + C(region, contr.treatment('west'))",
        "y ~ d * region + scale(x1)",
        "y ~ d + (x1 + x2 + x3)^2 - x2:x3",
        "y ~ d + region / x1",
        "y ~ d + I(x1 > 0) + I(x1**2) + log(year):x2",
        "y ~ I(x1 > 0.2) + x3 + C(year)",
        "y ~ d + I(x1 - x1.mean()) + I((x1 > 0) & (x3 < 1))",
        "y ~ d + x1 + I(2 * x1) + x3",
    ):
        for method in ("ols", "weighting")[: 1 if "d *" in formula else 2]:
            yield (
                f"{method}: {formula}",
                lambda f=formula, m=method: ivate(f, _gappy(), m, context={"np": np}),
            )
    for formula in ("y ~ d + x1 | z + x1", "y ~ 1 + x1 + [d ~ z]", "y ~ x1 | region | d ~ z"):
        yield f"kappa: {formula}", lambda f=formula: ivate(f, _gappy(), "kappa")


def _gappy():
    return rows().assign(x1=lambda r: r.x1.mask(r.index % 37 == 0))


def _real():
    k401k, card = partial(load, "k401k"), partial(load, "card")
    for entry_point, fit in DOORS.items():
        for method in ("weighting", "kappa"):
            yield f"401k {entry_point} {method}", lambda f=fit, m=method: f(K401K, k401k(), m)
        yield (
            f"401k {entry_point} matching",
            lambda f=fit: f(K401K_NO_IV, k401k().iloc[::3], "matching"),
        )
        yield f"card {entry_point}", lambda f=fit: f(CARD, card(), weights="weight")
        yield f"nsw {entry_point}", lambda f=fit: f(LALONDE, load("nsw"), adjust=".")
    yield "401k ivqr", lambda: quantile(K401K, k401k().iloc[::3], "ivqr")
    yield "nsw qr", lambda: quantile(LALONDE, load("nsw"), "qr")


def _comparisons():
    for entry_point, fit in DOORS.items():
        yield f"{entry_point} by", lambda f=fit: f("y ~ d | z + x1", rows(), by="x2")
        yield f"{entry_point} outcomes", lambda f=fit: f("y + x3 ~ d | z + x1", rows(), by="x2")
        for label, (first, second) in {
            "methods": ({}, {"method": "kappa"}),
            "groups": ({"subset": "x3 > 0"}, {"subset": "x3 <= 0"}),
            "overlapping": ({"subset": "x3 > -1"}, {"subset": "x3 < 1"}),
            "clusters": (
                {"subset": "x3 > 0", "cluster": "school"},
                {"subset": "x3 <= 0", "cluster": "school"},
            ),
            "matching": ({"method": "matching"}, {"propensity": Series()}),
        }.items():
            yield (
                f"{entry_point} compare {label}",
                lambda f=fit, a=first, b=second: compare(f(IV, rows(), **a), f(IV, rows(), **b)),
            )
    yield (
        "compare regressions",
        lambda: compare(ivate(IV, rows(), "2sls"), ivate(NO_IV, rows(), "ols")),
    )
    yield (
        "compare counterfactuals",
        lambda: compare(
            ivate(NO_IV, rows(), counterfactual=move, smoother=Kernel()),
            ivate(NO_IV, rows(), propensity=Logit()),
        ),
    )


def _beside():
    weighted = partial(rows, weighted=True)
    yield "describe", lambda: describe(rows(), "x1 + region + I(x3 > 0)", by="d")
    yield "describe formula", lambda: describe(IV, weighted(), weights="w", cluster="school")
    yield "describe frequency", lambda: describe(rows(), ["y"], by="x2", frequency="copies")
    for label, keywords in {"default": {}, "clusters": {"cluster": "school"}}.items():
        yield (
            f"unconfoundedness {label}",
            lambda k=keywords: ivqte.unconfoundedness_test(
                IV, rows().assign(d=lambda r: r.d * r.z), **k
            ),
        )
        yield (
            f"validity {label}",
            lambda k=keywords: ivqte.instrument_validity_test(IV, rows(), draws=200, **k),
        )


CALLS = dict(
    [*_sampling(), *_options(), *_untidy(), *_formulas(), *_real(), *_comparisons(), *_beside()]
)
_DIAGNOSTICS = "first_stage shares complier_means overlap balance effective_sample_size propensity"


def _members(fit):
    """What can be asked of a result. Each kind of result refuses some."""
    yield "nobs", lambda: fit.nobs
    yield "tidy", fit.tidy
    yield "cov", lambda: fit.cov.iloc[:9, :9]
    yield "conf_int", lambda: fit.conf_int(0.9)
    for kind in ("uniform", "discrete", "weak_iv"):
        yield f"band {kind}", lambda k=kind: fit.band(kind=k)
    for null in ("no_effect", "constant", "status_quo", "exogeneity", "overidentification"):
        yield f"test {null}", lambda n=null: fit.test(n)
    yield "contrast", lambda: fit.contrast(0.75, 0.25)
    yield "contrast of terms", lambda: fit.contrast({"d": 1, "x1": 2})
    yield "predict", lambda: fit.predict().iloc[[0, -1]]
    yield "predict new", lambda: fit.predict(rows().head(3))
    for at in ("means", "treated", "complier_means", "compliers"):
        yield f"margins {at}", lambda a=at: fit.margins(a)
    yield "first_stage", lambda: fit.first_stage.tidy()
    yield "distributions", lambda: fit.distributions.tidy()
    yield "cdf", lambda: fit.distributions.cdf([0.5, 2.0])
    yield "means", lambda: fit.distributions.mean()
    yield "cdf band", lambda: fit.distributions.band().mean()
    yield "dominance", lambda: fit.distributions.test("untreated_dominates")
    yield "inequality", lambda: fit.distributions.inequality()
    yield "compliers", lambda: fit.compliers().tidy()
    yield "augment", lambda: fit.augment().iloc[[0, -1]]
    yield "effect_by x1", lambda: fit.effect_by("x1", [-0.5, 0.5])
    yield "effect_by x2", lambda: fit.effect_by("x2")
    yield "effect_by_score", lambda: fit.effect_by_score([0.4, 0.6])
    yield "decomposition", lambda: fit.decomposition().tidy()
    found = cache(fit.diagnostics)
    for part in (*_DIAGNOSTICS.split(), "log_likelihood", "strength"):
        yield f"diagnostics {part}", lambda p=part: getattr(found(), p)


def numbers(value):
    """A frame's numbers by column, so that a later release may add a column."""
    if hasattr(value, "p_value") and hasattr(value, "null"):
        return {"statistic": [value.statistic], "p_value": [value.p_value]}
    if isinstance(value, pd.DataFrame):
        return {
            str(name): c.astype(float).tolist() for name, c in value.select_dtypes("number").items()
        }
    return {"": np.ravel(np.asarray(value, dtype=float)).tolist()}


def answers(found):
    """Each member's numbers, leaving out the members that this kind of result refuses."""
    if not hasattr(found, "nobs"):
        return {"all": numbers(found.tidy() if hasattr(found, "tidy") else found)}
    every = {}
    for name, member in _members(found):
        try:
            if (value := member()) is not None:
                every[name] = numbers(value)
        except ivqte.IvqteError:
            continue
    return every


def signatures():
    """Those of the first release's kinds of object, and of the kinds that came with the second."""
    found = calls.signatures()
    fit = ivate(IV, rows())
    for label, value in {
        "fits": ivate(IV, rows(), by="region"),
        "description": describe(rows(), "x1"),
        "test": fit.test("no_effect"),
        "finding": fit.findings[0],
    }.items():
        for name in (name for name in dir(value) if not name.startswith("_")):
            member = getattr(type(value), name, None)
            taken = (
                inspect.signature(member).parameters.values() if inspect.isfunction(member) else ()
            )
            found[f"{label}.{name}"] = [[p.name, p.kind.name] for p in taken]
    return found


def flags():
    """The options of the command line."""
    text = io.StringIO()
    for command in (["--help"], ["replicate", "--help"]):
        with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
            main(command)
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text.getvalue())))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not PATH.exists():
        record = {"signatures": signatures(), "flags": flags(), "answers": {}}
        for name, call in CALLS.items():
            record["answers"][name] = answers(call())
        short = json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.9g}"))
        PATH.write_bytes(gzip.compress(json.dumps(short).encode(), mtime=0))
