"""Corrections for testing many effects at once."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ivqte.base import arguments, guesses
from ivqte.base.findings import logged
from ivqte.derived import families
from ivqte.errors import IvqteError, suggest
from ivqte.inference.process import DRAWS, Simulation
from ivqte.report import panels
from ivqte.report.fitted import Model
from ivqte.report.panels import Key

_SHOWN = ["term", "quantile", "estimate", "std_error", "p_value", *families.COLUMNS]


def multiple_testing(
    *fits: Any,
    terms: str | Sequence[str] | None = None,
    shared: bool | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    **unknown: Any,
) -> pd.DataFrame:
    """Adjust p-values for a family of tests: over outcomes, groups, arms and quantiles.

    The frame has a row for each effect. Rejecting where `p_holm` or `p_stepdown` is below 0.05 keeps the
    chance of any false rejection under 5%. The second is never larger, since it uses the estimates'
    joint covariance. Rejecting by `q_value` keeps the expected share of false rejections under 5%.
    `p_joint` is the same in every row, and tests that all the effects are zero.

    Parameters
    ----------
    fits
        As for `table`: results, the fits of several outcomes or groups, or lists or dicts of those.
    terms
        Those to test. The default is every term that contains a treatment.
    shared
        Which rows are the same in two fits, as for `compare`.
    draws, seed
        Of the normal draws behind `p_stepdown`. Nothing is refitted.

    Examples
    --------
    >>> fits = ivate("nettfa + pira ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> multiple_testing(fits)[["outcome", "p_value", "p_holm"]].round(3)
      outcome  p_value  p_holm
    0  nettfa      0.0     0.0
    1    pira      0.1     0.1
    """
    guesses.refuse_keywords(multiple_testing, unknown)
    simulation = Simulation(arguments.draws(draws, None), arguments.whole_number("seed", seed, 0))
    shared = None if shared is None else arguments.flag("shared", shared)
    placed = _models(fits[0] if len(fits) == 1 else fits)
    chosen = _chosen([model for _, model in placed], [terms] if isinstance(terms, str) else terms)
    tested = [(name, model, own) for (name, model), own in zip(placed, chosen, strict=True) if own]
    with logged() as log:
        members = [(model.record, own) for _, model, own in tested if model.record]
        parts = families.with_adjusted(members, simulation, log, shared=shared)
    named = [
        part[_SHOWN].assign(fit=name, outcome=model.outcome, group=str(model.group))
        for (name, model, _), part in zip(tested, parts, strict=True)
    ]
    rows = pd.concat(named, ignore_index=True)
    keys = [key for key in ("fit", "outcome", "group") if rows[key].ne("").any()]
    return rows[[*keys, *_SHOWN]].assign(p_joint=rows.p_stepdown.min())


def _models(given: Any) -> list[tuple[str, Model]]:
    """Each with the names that the user gave it, or else its number if outcomes and groups repeat."""
    if isinstance(given, list | tuple | dict) and not given:
        raise IvqteError("multiple_testing() got no fits. Pass results of ivqte() or ivate().")
    placed = []
    for panel, members in panels.of_argument(given, regroups=False, crosses=False).items():
        for member in members:
            if not hasattr(member.fit, "_record"):
                raise IvqteError(
                    f"multiple_testing() takes results of ivqte() or ivate(), not a {type(member.fit).__name__}."
                )
            names = (name for name in (panel, member.name) if name and not isinstance(name, Key))
            placed.append((", ".join(names), Model.of(member._replace(group=None), ())))
    if len({(name, model.outcome, model.group) for name, model in placed}) == len(placed):
        return placed
    return [(f"{name} ({j})".strip(), model) for j, (name, model) in enumerate(placed, 1)]


def _chosen(models: Sequence[Model], terms: Sequence[str] | None) -> list[Sequence[str]]:
    if terms is None:
        return [model.treatments for model in models]
    every = list(dict.fromkeys(term for model in models for term in model.terms))
    for term in (term for term in terms or [""] if term not in every):
        raise IvqteError(f"terms= names {term!r}, which no fit has. {suggest(term, every)}")
    return [[term for term in model.terms if term in terms] for model in models]
