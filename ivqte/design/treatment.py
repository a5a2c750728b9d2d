"""The columns of the outcome, the treatment with its interactions, and the instruments."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import sample, variables
from ivqte.design.data import Interactions
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import frames
from ivqte.formula import binary, factors, reference, syntax, terms
from ivqte.formula.encoder import interaction_matrix, wide_matrix
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Factor, Term
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, is_binary

_ANY_KIND = 'ivqte(..., method="ivqr") and ivate(..., method="2sls")'
_ANY_REGRESSOR = 'ivqte(..., method="qr") and ivate(..., method="ols")'


def numbers_of(factor: Factor, columns: Columns, state: State, role: str, log: Log) -> Floats:
    values = factors.single_column(factor, columns, state, role)
    coded = factors.as_numbers(factor, answers := binary.from_words(values), state)
    if factor.text in state.in_words:
        how = "its codes are used" if answers is values else "is 1 for yes and 0 for no"
        log.note("coding", f"The {role} {factor.text} has value labels, and {how}.")
    numbers = np.array(frames.numeric(coded, factor.text, role))
    factors.refuse_non_finite(numbers, f"The {role} {factor}")
    return numbers


def outcome_with_gaps(factor: Factor, columns: Columns, state: State, log: Log) -> Floats:
    """NaN where a variable of the outcome is missing, or where its expression says so."""
    outcome = np.full(size := len(next(iter(columns.values()))), np.nan)
    rows = np.flatnonzero(~variables.missing([factor], columns, state, size))
    own = {
        name: column
        for name, column in columns.items()
        if name in factors.with_lags(factor, state).names
    }
    if len(rows):
        values = factors.single_column(
            factor, present := sample.on_rows(own, rows), state, "outcome"
        )
        if values.dtype.kind == "f" and values.hasnans:
            factors.refuse_non_finite(values.dropna().to_numpy(), f"The outcome {factor}")
            outcome[rows] = values
            log.warn(
                "coding",
                f"The outcome {factor} is undefined in {counted(int(values.isna().sum()))}, which count as "
                "not responding.",
                "If that is meant, make it a column of the data with those values missing.",
            )
        else:
            outcome[rows] = numbers_of(factor, present, state, "outcome", log)
    return outcome


def is_categorical(value: Any) -> bool:
    is_text = isinstance(value, pd.Series) and value.dtype.kind == "O"
    return is_text or factors.is_declared_categorical(value)


def lacking_margins(roles: Roles, columns: Columns, state: State) -> list[Term]:
    """In R, `arm + arm:x` gives x a slope in both arms if `arm` is a category. One dummy for the
    treatment does that only beside these terms, here x."""
    factor = roles.treatment
    present = [set(term) for term in (*roles.controls, *roles.interactions)]
    rests = (tuple(f for f in term if f != factor) for term in roles.interactions if factor in term)
    lacking = [rest for rest in rests if set(rest) not in present]
    if not lacking or factor.parts[1:] or factor.text in state.codes:
        return []
    return lacking if is_categorical(factors.evaluate(factor, columns, state)) else []


def wide(roles: Roles, columns: Columns, state: State) -> Matrix | None:
    """With an instrument, text must be declared by C(): a third value is more often a slip."""
    factor = roles.treatment
    if factor.parts[1:]:
        values = (factors.evaluate(part, columns, state) for part in factor.parts)
        plain = all(isinstance(each, pd.Series) and not is_categorical(each) for each in values)
        return None if plain else wide_matrix(roles, columns, state, fitting=True)
    value = factors.evaluate(factor, columns, state)
    if not factors.is_declared_categorical(value):
        if not isinstance(value, pd.Series):
            return wide_matrix(roles, columns, state, fitting=True)
        if value.dtype.kind in "fiub" or factor.text in state.codes:
            return None
        if roles.instruments and value.nunique() > 2:
            return None
    many = factors.as_series(factor, value, "treatment").nunique() > 2
    is_wide = many or lacking_margins(roles, columns, state)
    return wide_matrix(roles, columns, state, fitting=True) if is_wide else None


def column(
    roles: Roles, columns: Columns, state: State, log: Log, *, dummy: bool
) -> tuple[Floats, dict[Any, float]]:
    factor = roles.treatment
    values = factors.single_column(factor, columns, state, "treatment")
    many = factor.text in state.codes and values.nunique() > 2
    if not dummy and (many or (values.dtype.kind in "fiu" and values.min() < values.max())):
        return numbers_of(factor, columns, state, "treatment", log), {}
    remedy = (
        f" Any number of values works with {_ANY_KIND if roles.instruments else _ANY_REGRESSOR}."
    )
    if dummy and not roles.instruments:
        remedy += f" To compare several arms by weighting or matching, write C({factor})."
    if not dummy:
        remedy = f" For an effect of each level, write C({factor}) and give as many instruments."
    if labels := reference.named_labels(factor, columns, state, "treatment", log):
        return binary.as_named(values, factor, "treatment", labels, log), labels
    codes = state.codes.get(factor.text)
    numbers, labels = binary.code(values, factor, "treatment", log, "", codes, remedy)
    return np.array(numbers), labels


def instruments(
    roles: Roles, columns: Columns, state: State, log: Log, *, dummy: bool
) -> tuple[Matrix | None, dict[Any, float]]:
    if not roles.instruments:
        return None, {}
    if not dummy:
        return terms.matrix(roles.instruments, columns, state, fitting=True), {}
    first, *others = syntax.spell(roles.instruments)
    if others:
        as_covariates = roles.with_one_instrument()
        raise IvqteError(
            f"{listing([first, *others])} stand only after the bar, so each is an instrument, and "
            f'this method takes one. To instrument with {first} and control for the rest, write "'
            f'{as_covariates}", or repeat the rest on both sides of the bar. Several instruments '
            f"work with {_ANY_KIND}."
        )
    no_instrument = replace(roles, covariates=(*roles.instruments, *roles.covariates))
    remedy = (
        " The first term after the bar is the instrument; if it is a covariate and there is no "
        f'instrument, write "{no_instrument.spelled(None)}". Fixed effects go in absorb=.'
    )
    factor = syntax.product(roles.instruments[0])
    values = factors.single_column(factor, columns, state, "instrument")
    name = ":".join(part.text for part in factor.parts)
    if labels := reference.named_labels(factor, columns, state, "instrument", log):
        coded = binary.as_named(values, factor, "instrument", labels, log)
        return Matrix(coded[:, None], (name,), (0,)), labels
    codes, if_many = state.codes.get(factor.text), f" Any instrument works with {_ANY_KIND}."
    coded, labels = binary.code(values, factor, "instrument", log, remedy, codes, if_many)
    return Matrix(np.array(coded)[:, None], (name,), (0,)), labels


def interactions(
    roles: Roles, columns: Columns, state: State, treatment: Floats, wide: Matrix | None
) -> Interactions:
    if wide:
        rest = wide.columns(range(1, len(wide.names)))
        return Interactions(rest, rest.values, rest.values)
    observed = interaction_matrix(roles, columns, state, treatment, fitting=True)
    if not (roles.interactions and is_binary(treatment)):
        return Interactions(observed, observed.values, observed.values)
    off, on = (
        interaction_matrix(roles, columns, state, np.full(len(treatment), d), fitting=False).values
        for d in (0.0, 1.0)
    )
    return Interactions(observed, off, on)
