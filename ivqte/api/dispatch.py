"""Which estimator answers which call. A new estimator is one file and one row here."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ivqte.base import guesses
from ivqte.base.arguments import is_number
from ivqte.errors import IvqteError, choice, listing
from ivqte.estimators import options
from ivqte.estimators.estimates import Estimator
from ivqte.estimators.ivqr.ivqr import Ivqr
from ivqte.estimators.kappa.kappa_means import KappaMeans
from ivqte.estimators.kappa.kappa_quantiles import KappaQuantiles
from ivqte.estimators.regression.biprobit import Biprobit
from ivqte.estimators.regression.plain import LeastSquares, QuantileRegression
from ivqte.estimators.regression.rif import Rif
from ivqte.estimators.regression.two_stage import TwoStage
from ivqte.estimators.unconditional.counterfactual import Counterfactual
from ivqte.estimators.unconditional.matching import Matching
from ivqte.estimators.unconditional.weighting import Weighting
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import spell

# A method's name, and its estimator at each entry point.
METHODS: dict[str, dict[str, type[Estimator]]] = {
    "kappa": {"ivqte": KappaQuantiles, "ivate": KappaMeans},
    "weighting": {"ivqte": Weighting, "ivate": Weighting},
    "matching": {"ivqte": Matching, "ivate": Matching},
    "counterfactual": {"ivqte": Counterfactual, "ivate": Counterfactual},
    "ivqr": {"ivqte": Ivqr},
    "qr": {"ivqte": QuantileRegression},
    "rif": {"ivqte": Rif},
    "2sls": {"ivate": TwoStage},
    "ols": {"ivate": LeastSquares},
    "biprobit": {"ivate": Biprobit},
}
_COMMON = "method by absorb weights cluster subset frequency id vcov draws level seed n_jobs progress context"


def at(entry_point: str) -> dict[str, type[Estimator]]:
    return {name: row[entry_point] for name, row in METHODS.items() if entry_point in row}


def keywords(entry_point: str) -> list[str]:
    """Those that only some methods take."""
    taken = [keyword for each in at(entry_point).values() for keyword in options.keywords(each)]
    if entry_point == "ivqte":
        return [*dict.fromkeys(taken), "quantiles", "ties"]
    return [keyword for keyword in dict.fromkeys(taken) if keyword != "convention"]


def choose(entry_point: str, name: Any, given: Mapping[str, Any]) -> tuple[str, Estimator]:
    """The method's name, and its estimator with the values of its keywords checked."""
    other = "ivate" if entry_point == "ivqte" else "ivqte"
    for keyword in given.keys() - keywords(entry_point):
        if keyword in keywords(other):
            raise IvqteError(
                f"{entry_point}() has no use for {keyword}=. Remove it, or call {other}()."
            )
        known = [*keywords(entry_point), *_COMMON.split()]
        ours = guesses.KEYWORDS.get(keyword.lower())
        if ours == "quantiles=" and entry_point == "ivate":
            ours = "ivqte(), with quantiles="
        raise guesses.no_keyword(entry_point, keyword, known, ours)
    if len(listed := np.ravel(np.asarray(name, dtype=object))) and all(map(is_number, listed)):
        raise IvqteError(
            f"The third argument is the method, and {name!r} looks like quantiles. Write "
            f"ivqte(formula, data, quantiles={name!r})."
        )
    if isinstance(name, str) and name == "auto":
        name = "counterfactual" if "counterfactual" in given else "weighting"
    if isinstance(name, str) and name in at(other) and name not in at(entry_point):
        effect = "an average effect" if other == "ivate" else "effects on quantiles"
        raise IvqteError(f"method={name!r} estimates {effect}. Call {other}(...) for it.")
    estimators = at(entry_point)
    return name, options.checked(estimators[choice("method", name, list(estimators))], given)


def admit(
    entry_point: str, name: str, estimator: Estimator, given: Mapping[str, Any], roles: Roles
) -> None:
    """Raise unless the estimator can use the formula and every keyword."""
    needs, instrumented = estimator.needs(), bool(roles.instruments)
    if needs.instrument not in (None, instrumented):
        raise _refusal(entry_point, name, roles, regression=needs.regression)
    for keyword in given:
        if keyword not in options.keywords(type(estimator), instrumented=instrumented):
            raise _ignored(entry_point, name, keyword, instrumented=instrumented)
    estimator.refuse(given)
    if roles.interactions and not needs.regression:
        raise IvqteError(
            f"method={name!r} has no response function for {listing(spell(roles.interactions))} "
            'to enter. Use method="kappa", or fit each group by itself with subset=.'
        )


def _refusal(entry_point: str, name: str, roles: Roles, *, regression: bool) -> IvqteError:
    plain, instrumented = ("qr", "ivqr") if entry_point == "ivqte" else ("ols", "2sls")
    if roles.instruments and regression:
        return IvqteError(
            f"method={name!r} takes no instrument, and the term after the bar is one. Write "
            f'"{roles.spelled(None)}", with any fixed effects in absorb=, or use '
            f'method="{instrumented}".'
        )
    if roles.instruments:
        return IvqteError(
            f"method={name!r} takes no instrument: it assumes selection on observables, and an "
            "effect for compliers would need further assumptions. If the treatment is as good as "
            f'random given the covariates, write "{roles.spelled(None)}".'
        )
    return IvqteError(
        f'method={name!r} needs an instrument, as in "{roles.spelled("z")}". Without one, use '
        f'method="{plain}"'
        + (', or method="kappa" for probit and logit.' if entry_point == "ivate" else ".")
    )


def _ignored(entry_point: str, name: str, keyword: str, *, instrumented: bool) -> IvqteError:
    users = [
        repr(method)
        for method, each in at(entry_point).items()
        if each().needs().instrument in (None, instrumented)
        and keyword in options.keywords(each, instrumented=instrumented)
    ]
    case = "with an instrument" if instrumented else "without an instrument"
    others = f", or use method={' or '.join(users)}" if users else ""
    return IvqteError(f"method={name!r} {case} would ignore {keyword}=. Remove it{others}.")
