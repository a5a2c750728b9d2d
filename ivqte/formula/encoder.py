"""Turn new rows into the columns that a fit was made on."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError, listing, suggest
from ivqte.files import frames, labels
from ivqte.formula import binary, factors, lags, terms
from ivqte.formula.factors import Columns, State
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Factor, Term, expanded
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints

_MOMENTS = re.compile(r"(center|scale|standardize)\([^,]*\)|poly\(.*\)")


@dataclass(frozen=True)
class Encoder:
    roles: Roles
    state: State
    column_names: frozenset[str]
    treatment_labels: dict[Any, float]
    instrument_labels: dict[Any, float]
    binary_treatment: bool
    sample_dependent: tuple[str, ...]
    lead: str | None = None  # the first column of a treatment that has several

    @property
    def regressors(self) -> list[Factor]:
        others = self.roles.controls + self.roles.interactions
        return list(expanded([self.roles.treatment, *(f for term in others for f in term)]))

    def anonymous(self, shown: Sequence[str]) -> "Encoder | None":
        """What the response function needs, if that is only moments and the categories of the
        `shown` terms. A spline's knots are values of rows, and the caller's objects might be."""
        state, used = self.state, {factor.text for factor in self.regressors}
        words = set(re.findall(r"\w+", " ".join(used)))
        own_lags = tuple(lags.within(self.regressors, state))
        used.update(own_lags)
        learnt = {text: calls for text, calls in state.transforms.items() if text in used}
        levels = {text: own for text, own in state.levels.items() if text in used}
        said = {*self.treatment_labels, *(level for own in levels.values() for level in own)}
        codes = {
            name: {
                code: text
                for code, text in own.items()
                if text in said or repr(text) in " ".join(used)
            }
            for name, own in state.codes.items()
            if any(name in factor.names for factor in self.regressors)
        }
        with suppress(IvqteError):  # a stored function that cannot be opened
            names = {name: state.names[name] for name in words.intersection(state.names)}
            if (
                all(value is np or value is pd for value in names.values())
                and all(_MOMENTS.fullmatch(c) for each in learnt.values() for c in each if each[c])
                and all(len(own) - 1 <= _named(text, own, shown) for text, own in levels.items())
            ):
                return replace(
                    self,
                    state=State(names, learnt, levels, codes, state.in_words, own_lags),
                    instrument_labels={},
                )
        return None

    def columns(
        self, frame: pd.DataFrame, used: Iterable[Factor], what: str
    ) -> tuple[dict[str, pd.Series], list[str]]:
        """The columns of `frame` that the `used` factors read, and those that may not be missing.
        The state learns any further value labels that `frame` has."""
        used = list(used)
        texts = [*(factor.text for factor in used), *lags.within(used, self.state)]
        if moving := [text for text in texts if text in self.sample_dependent]:
            raise IvqteError(
                f"{listing(dict.fromkeys(moving))} is computed from the whole sample, so it would "
                f"mean something else in the {what}. Refit with center(), scale() or fixed "
                "numbers, or compute it as a column of both frames."
            )
        names = sorted({name for factor in used for name in factor.names} & self.column_names)
        columns = {name: frames.column(frame, name, what) for name in names}
        for name, own in labels.value_labels(frame, columns).items():
            if name in self.state.codes:  # a result without its data knows only the labels it shows
                self.state.codes[name] = own | self.state.codes[name]
        for name in columns.keys() & self.state.codes.keys():
            columns[name] = self._as_fitted(name, columns[name])
        factors.refuse_impossible(used, columns, self.state, False)
        lags.recompute(used, columns, self.state)
        return columns, required_names(used, columns, self.state)

    def _as_fitted(self, name: str, values: pd.Series) -> pd.Series:
        """New rows may give a labelled column by its codes or by its labels."""
        codes = self.state.codes[name]
        held = values.dropna().unique() if values.dtype.kind == "O" else ()
        odd = [each for each in held if isinstance(each, str) and each not in codes.values()]
        if odd and name in self.state.in_words:
            raise IvqteError(f"{name!r} has no label {odd[0]!r}. {suggest(odd[0], codes.values())}")
        if name in self.state.in_words:
            return labels.as_labels(values, codes)
        return values if (numbers := labels.as_codes(values, codes)) is None else numbers

    def matrix(self, wanted: Sequence[Term], columns: Columns, rows: int) -> Matrix:
        """The `wanted` terms on new rows."""
        if not wanted:
            return Matrix(np.empty((rows, 0)), (), ())
        # As in the fit, an absorbed factor is coded apart, and does not decide the others' bases.
        own = [term for term in wanted if term not in self.roles.absorbed]
        found = terms.matrix(own, columns, self.state, fitting=False)
        if absorbed := [term[0] for term in wanted if term in self.roles.absorbed]:
            coded = [(f.text, factors.categories(f, columns, self.state, False)) for f in absorbed]
            held = FixedEffects.of([(*each, len(own) + j) for j, each in enumerate(coded)])
            found = replace(found, effects=held).dense()
        return found

    def ids(self, name: str, columns: Columns) -> Ints:
        """Each row's level in a factor of the formula."""
        factor = next(each for each in self.regressors if each.text == name)
        return factors.categories(factor, columns, self.state, False).cat.codes.to_numpy(np.intp)  # type: ignore[no-any-return]

    def treatment(self, columns: Columns) -> Floats:
        factor = self.roles.treatment
        if self.lead:
            return wide_matrix(self.roles, columns, self.state, False).values[:, 0]
        values = factors.as_series(
            factor, factors.evaluate(factor, columns, self.state), "treatment"
        )
        values = values if self.treatment_labels else factors.as_numbers(factor, values, self.state)
        return binary.recode(values, factor, self.treatment_labels, self.binary_treatment)

    def interactions(self, columns: Columns, treatment: Floats) -> Matrix:
        if self.lead:
            wide = wide_matrix(self.roles, columns, self.state, False)
            return wide.columns(range(1, len(wide.names)))
        return interaction_matrix(self.roles, columns, self.state, treatment, False)


def _named(factor: str, levels: Sequence[Any], terms: Sequence[str]) -> int:
    text = " ".join(terms).replace("[T.", "[")
    return sum(f"{factor}[{level}]" in text for level in levels)


def required_names(used: Iterable[Factor], columns: Columns, state: State) -> list[str]:
    """The columns in which a missing value costs the row."""
    read = (factors.with_lags(each, state) for each in expanded(used))
    names = (sorted(factor.names) for factor in read if not factors.handles_missing(factor))
    return list(dict.fromkeys(name for group in names for name in group if name in columns))


def interaction_matrix(
    roles: Roles, columns: Columns, state: State, treatment: Floats, fitting: bool
) -> Matrix:
    """The terms that contain the treatment, with the treatment set to the given numbers."""
    if not roles.interactions:
        return Matrix(np.empty((len(treatment), 0)), (), ())
    if roles.treatment.is_name:
        columns = {**columns, roles.treatment.text: pd.Series(treatment)}
    # With the treatment in front, a factor beside it loses its base level, as it should.
    written = [(roles.treatment,), *roles.interactions]
    full = terms.matrix(written, columns, state, fitting, {roles.treatment: treatment})
    return full.columns(range(1, len(full.names)))


def wide_matrix(roles: Roles, columns: Columns, state: State, fitting: bool) -> Matrix:
    """A treatment of several columns, such as a factor or a spline, and then the `interactions`."""
    # A covariate that is part of an interaction decides whether that keeps its base level.
    endogenous = [expanded(term) for term in ((roles.treatment,), *roles.interactions)]
    parts = [t for t in roles.covariates if any(set(t) < set(own) for own in endogenous)]
    places = [0, *[-1] * len(parts), *range(1, len(endogenous))]
    written = [endogenous[0], *parts, *endogenous[1:]]
    if roles.treatment.parts[1:]:  # they follow a factor, but must precede their own product
        written, places = [*parts, *endogenous], sorted(places)
    full = terms.matrix(written, columns, state, fitting)
    full = replace(full, term_of=tuple(places[term] for term in full.term_of))
    return full.columns([j for j, term in enumerate(full.term_of) if term >= 0])
