"""The options, and the methods that take each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from benchmarks.invariance.calls import Call
from ivqte.api import dispatch
from ivqte.estimators.options import keywords

REGRESSIONS = ("kappa", "ivqr", "qr", "rif", "2sls", "ols", "biprobit")


@dataclass(frozen=True)
class Option:
    name: str
    slot: str  # two options of one slot exclude each other
    apply: Callable[[Call], Call]
    suits: Callable[[Call], bool] = lambda call: True


def _takes(call, keyword):
    if keyword in ("ties", "convention") and call.function == "ivate":
        return False
    if keyword == "ties" and call.method == "rif":
        return False
    if keyword not in {*dispatch.keywords("ivqte"), *dispatch.keywords("ivate")} - {"ties"}:
        return True
    return keyword in keywords(
        dispatch.METHODS[call.method][call.function], instrumented=call.instrument
    )


def _is_for_two_arms(keyword, value):
    is_other_score = keyword == "propensity" and not value.startswith("Logit")
    return is_other_score or keyword in ("target", "convention") or value == "'crump'"


def _keyword(keyword, value, methods=None, **more):
    return Option(
        f"{keyword}={value}",
        keyword,
        lambda call: call.given(**{keyword: value}, **more),
        lambda call: (
            _takes(call, keyword)
            and not (call.treatment != "d" and _is_for_two_arms(keyword, value))
            and (methods is None or call.method in methods)
        ),
    )


def _link(link):
    plain = _keyword("link", repr(link))
    return replace(plain, apply=lambda call: replace(plain.apply(call), binary=True))


def _jackknife(call):
    """A mean is refitted for each unit that is left out, so its units are clusters."""
    units = {"cluster": "'school'"} if call.function == "ivate" else {}
    return replace(call, keywords=units | call.keywords | {"vcov": "'jackknife'"})


OPTIONS = [
    _keyword("weights", "'w'"),
    _keyword("cluster", "'school'"),
    _keyword("cluster", "['school', 'year']"),
    _keyword("frequency", "'copies'"),
    _keyword("subset", "'age < 62'"),
    _keyword("absorb", "'firm'"),
    _keyword(
        "absorb", "'town + firm'", ("ols", "2sls", "qr", "rif")
    ),  # enough to be held as levels
    _keyword("by", "'half'"),
    _keyword("ties", "'interpolate'"),
    _keyword("target", "'treated'"),
    _keyword("trim", "0.25"),
    _keyword("trim", "'crump'"),
    _keyword("adjust", "'.'"),
    _keyword("propensity", "Logit('.')"),
    _keyword("propensity", "Probit()"),
    _keyword("propensity", "'balancing'"),
    _keyword("propensity", "Series()"),
    _keyword("propensity", "Kernel()"),
    _keyword("propensity", "Known('score')"),
    # Discriminant analysis is itself indifferent to the covariates' units and coding.
    _keyword("propensity", "Learner(LinearDiscriminantAnalysis())", ("weighting",)),
    _keyword("projection", "Series()", ("weighting",)),
    _keyword("projection", "Kernel()"),
    _keyword("smoother", "Kernel(degree=0)"),
    _keyword("smoother", "Series()", ("counterfactual",)),
    _keyword("smoother", "Logit()", ("counterfactual",)),
    _keyword("match_on", "'covariates'"),
    _keyword("match_on", "'propensity + x1'"),
    _keyword("support", "'density'"),
    _keyword("counterfactual", "moved"),
    _keyword("convention", "'stata'"),
    _keyword("balanced", "True"),
    _keyword("noncrossing", "True"),
    _keyword("bandwidth", "'paper'", ("kappa", "qr")),
    _link("probit"),
    _link("logit"),
    _keyword("vcov", "'analytic'"),
    _keyword("vcov", "'bootstrap'", draws="6"),
    Option("vcov='jackknife'", "vcov", _jackknife),
    Option("outcomes", "outcomes", lambda call: replace(call, outcomes=2)),
    Option("missing", "missing", lambda call: call.on("with_gaps({})")),
    Option(
        "interaction",
        "interaction",
        lambda call: replace(call, terms=(*call.terms, "d:x1")),
        lambda call: call.method in REGRESSIONS,
    ),
]
