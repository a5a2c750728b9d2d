"""Warnings where a formula was read in one way and may have been meant in another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import listing
from ivqte.formula import factors, syntax, terms
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Factor, Term, spell
from ivqte.numerics.arrays import Floats

_ZERO = 1e-9  # standard deviations: a mean that is smaller has been taken out


def check(roles: Roles, columns: Columns, state: State, weights: Floats, log: Log) -> None:
    state = replace(state, transforms=dict(state.transforms), levels=dict(state.levels))
    _check_truth_values(roles, columns, state, log)
    _check_absorbed_slopes(roles, columns, state, log)
    if np.ptp(weights) > 0:
        _check_centring(roles, columns, state, weights, log)


def check_subtracted(subtracted: Sequence[Term], log: Log) -> None:
    if subtracted:
        names = spell(subtracted)
        log.warn(
            "coding",
            f"Subtracting {listing(names)} changes nothing: among terms, a minus sign only removes "
            "one that is there.",
            f"For a difference write I(... - {names[0]}), and otherwise leave it out.",
        )


def _kind(factor: Factor, columns: Columns, state: State) -> str:
    """NumPy's letter for the factor's type, which is "O" for categories."""
    value = factors.evaluate(factor, columns, state)
    if factors.is_declared_categorical(value):
        return "O"
    return str(value.dtype.kind) if isinstance(value, pd.Series) else "f"


def _check_truth_values(roles: Roles, columns: Columns, state: State, log: Log) -> None:
    """R gives a logical both its levels in a product whose other part does not stand alone."""
    exogenous = set(map(frozenset, ((roles.treatment,), *roles.covariates)))
    regressors = exogenous.union(map(frozenset, roles.interactions))
    instruments = exogenous.union(map(frozenset, roles.instruments))
    for term in (*roles.covariates, *roles.interactions, *roles.instruments):
        present = regressors if frozenset(term) in regressors else instruments
        for factor in term if term[1:] else ():
            rest = tuple(each for each in term if each != factor)
            if not _stands_alone(rest, present, roles) and _kind(factor, columns, state) == "b":
                log.warn(
                    "coding",
                    f"In {spell([term])[0]}, {factor} is the number 0 or 1, so {spell([rest])[0]} has "
                    "no effect where it is false. R would give it one there too.",
                    f"For R's reading add the term {spell([rest])[0]}, and to confirm this one "
                    f"write I(1 * {factor}).",
                )


def _stands_alone(term: Term, present: set[frozenset[Factor]], roles: Roles) -> bool:
    absorbed = {each[0].text for each in roles.absorbed}
    is_absorbed = not term[1:] and bool({term[0].text, f"C({term[0]})"} & absorbed)
    return frozenset(term) in present or is_absorbed


def _check_absorbed_slopes(roles: Roles, columns: Columns, state: State, log: Log) -> None:
    for term in roles.crossed:
        numbers = [factor for factor in term if _kind(factor, columns, state) in "fiu"]
        if numbers and len(numbers) < len(term):
            written = spell([term])[0]
            log.warn(
                "coding",
                f"Absorbing {written} takes out an effect for each of its cells, and not a slope in "
                f"{listing(numbers)} for each level.",
                f'For slopes write {written} among the covariates, and to confirm cells write "'
                f'{"^".join(map(str, term))}".',
            )


def _check_centring(
    roles: Roles, columns: Columns, state: State, weights: Floats, log: Log
) -> None:
    """Beside d:center(x), the coefficient of d is the effect where center(x) is zero."""
    modifiers = syntax.expanded(f for term in roles.interactions for f in term if term[1:])
    for factor in modifiers:
        if (
            factor.is_name
            or factor in roles.treatment.parts
            or _kind(factor, columns, state) != "f"
        ):
            continue
        values = terms.matrix([(factor,)], columns, state, fitting=True).values
        zero = _ZERO * values.std(axis=0)
        plain, weighted = np.abs(values.mean(axis=0)) <= zero, np.abs(weights @ values) <= zero
        if (plain & ~weighted).any():
            log.warn(
                "coding",
                f"{factor} is centred without the weights, so the coefficient of {roles.treatment} is "
                "the effect at the sample's mean, and not at the population's.",
                "Use margins(), or subtract the weighted mean yourself.",
            )
