"""Name the two sides of a difference by whatever tells them apart."""

import json
from collections.abc import Callable

from ivqte.base.findings import quoted
from ivqte.errors import counted, listing
from ivqte.formula.syntax import spell
from ivqte.record.record import Record

_METHODS = {
    "ols": "OLS",
    "2sls": "2SLS",
    "qr": "quantile regression",
    "ivqr": "IV quantile regression",
    "rif": "RIF regression",
    "kappa": "kappa weighting",
    "biprobit": "bivariate probit",
    "counterfactual": "imputation",
}


def method_name(record: Record) -> str:
    if record.title == "First Stage":
        return "first stage"
    return _METHODS.get(record.method, record.method)


def difference_of(a: Record, b: Record) -> str:
    """As in "The effect for sex = 1 less the effect for sex = 0"."""

    def differing(*aspects: Callable[[Record], str]) -> list[tuple[str, str]]:
        return [pair for aspect in aspects if len(set(pair := (aspect(a), aspect(b)))) > 1]

    def settings(fit: Record) -> str:
        own = sorted(_arguments(fit).items() - _arguments(b if fit is a else a).items())
        return f"with {listing(f'{name}={text}' for name, text in own) or 'the defaults'}"

    pairs = differing(
        lambda fit: f"of {fit.terms[0]}",
        lambda fit: f"on {fit.sample.roles.outcome.text}",
        lambda fit: "at the mean" if fit.quantiles is None else "at each quantile",
        lambda fit: f"for {'everyone' if fit.population == 'all' else 'the ' + fit.population}",
        _rows,
        lambda fit: f"by {method_name(fit)}",
    )
    for aspect in (_instruments, _controls, _size, settings, _first_estimate):
        pairs = pairs or differing(aspect)
    first, second = (" ".join(pair[side] for pair in pairs) for side in (0, 1))
    verb = "give the" if " for " in a.subject or ", by " in a.subject else "use"
    shared = f". Both {verb} {a.subject[0].lower()}{a.subject[1:]}" * (a.subject == b.subject)
    return " ".join(f"The effect {first} less the effect {second}".split()) + shared


def _arguments(fit: Record) -> dict[str, str]:
    """But for the subset, which may quote the data, and the score's terms, which the data chose."""
    given = fit.source.arguments if fit.source else ()
    return {name: text for name, text in given if name != "subset" and "added=" not in text}


def _rows(fit: Record) -> str:
    if fit.sample.group:
        return "for " + ", ".join(f"{name} = {value}" for name, value in fit.sample.group)
    if not (condition := dict(fit.source.arguments if fit.source else ()).get("subset")):
        return "in the whole sample"
    if condition == "subset":  # which was no text
        return _size(fit)
    return f"in the {counted(fit.sample.size)} with {quoted(json.loads(condition))}"


def _instruments(fit: Record) -> str:
    names = listing(spell(fit.sample.roles.instruments))
    return f"instrumented by {names}" if names else "with no instrument"


def _controls(fit: Record) -> str:
    names = listing(spell(fit.sample.roles.controls))
    return f"with controls for {names}" if names else "with no controls"


def _size(fit: Record) -> str:
    return f"in the sample of {fit.sample.size:,}"


def _first_estimate(fit: Record) -> str:
    return f"that is {fit.values[0, 0]:.4g}" + " at the first quantile" * (
        fit.quantiles is not None
    )
