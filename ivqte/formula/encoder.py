"""Turn new rows into the columns that a fit was made on."""

import re
from collections.abc import Iterable, Sequence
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

# The transforms that learn only moments of the data, which disclose no row.
_MOMENTS = re.compile(r"(center|scale|standardize)\([^,]*\)|poly\(.*\)")


@dataclass(frozen=True)
class Encoder:
    """What a fit learnt about its formula: the roles, the levels and the transforms' constants."""

    roles: Roles
    state: State
    column_names: frozenset[str]
    treatment_labels: dict[Any, float]
    instrument_labels: dict[Any, float]
    binary_treatment: bool
    sample_dependent: tuple[str, ...]  # the expressions that read all rows, as x - x.mean() does
    lead: str | None = None  # the first column of a treatment that has several

    @property
    def regressors(self) -> list[Factor]:
        others = self.roles.controls + self.roles.interactions
        return list(expanded([self.roles.treatment, *(f for term in others for f in term)]))

    def anonymous(self, shown: Sequence[str]) -> "Encoder | None":
        """A copy that discloses no row of the data, or None if new rows cannot be coded so.

        It keeps only moments, and the categories that the `shown` terms name anyway. A spline's knots
        are values of rows, and the caller's objects might be.
        """
        state, used = self.state, {factor.text for factor in self.regressors}
        words = set(re.findall(r"\w+", " ".join(used)))
        used.update(used_lags := tuple(lags.within(self.regressors, state)))
        learnt = {text: calls for text, calls in state.transforms.items() if text in used}
        levels = {text: state.levels[text] for text in state.levels if text in used}
        try:
            names = {name: state.names[name] for name in words.intersection(state.names)}
        except IvqteError:  # a stored function that cannot be opened
            return None
        stateful = (call for calls in learnt.values() for call in calls if calls[call])
        if not (
            all(value is np or value is pd for value in names.values())
            and all(map(_MOMENTS.fullmatch, stateful))
            and all(_shows_all_but_base(text, levels[text], shown) for text in levels)
        ):
            return None
        public = {*self.treatment_labels, *(level for text in levels for level in levels[text])}
        written = " ".join(used)
        codes = {
            name: {
                c: text for c, text in labelled.items() if text in public or repr(text) in written
            }
            for name, labelled in state.codes.items()
            if any(name in factor.names for factor in self.regressors)
        }
        state = State(names, learnt, levels, codes, state.in_words, used_lags)
        return replace(self, state=state, instrument_labels={})

    def columns(
        self, frame: pd.DataFrame, used: Iterable[Factor], what: str
    ) -> tuple[dict[str, pd.Series], list[str]]:
        """The columns of `frame` that the `used` factors read, and those that may not be missing.
        The state learns any further value labels that `frame` has."""
        used = list(used)
        texts = [*(factor.text for factor in used), *lags.within(used, self.state)]
        if dependent := [text for text in texts if text in self.sample_dependent]:
            raise IvqteError(
                f"{listing(dict.fromkeys(dependent))} is computed from the whole sample, so it would "
                f"mean something else in the {what}. Refit with center(), scale() or fixed "
                "numbers, or compute it as a column of both frames."
            )
        names = sorted({name for factor in used for name in factor.names} & self.column_names)
        columns = {name: frames.column(frame, name, what) for name in names}
        for name, codes in labels.value_labels(frame, columns).items():
            if name in self.state.codes:  # a result without its data knows only the labels it shows
                self.state.codes[name] = codes | self.state.codes[name]
        for name in columns.keys() & self.state.codes.keys():
            columns[name] = self._as_fitted(name, columns[name])
        factors.refuse_impossible(used, columns, self.state, all_rows=False)
        lags.recompute(used, columns, self.state)
        return columns, required_names(used, columns, self.state)

    def _as_fitted(self, name: str, values: pd.Series) -> pd.Series:
        """New rows may give a labelled column by its codes or by its labels."""
        codes = self.state.codes[name]
        if name not in self.state.in_words:
            return values if (numbers := labels.as_codes(values, codes)) is None else numbers
        for label in values.dropna().unique() if values.dtype.kind == "O" else ():
            if isinstance(label, str) and label not in codes.values():
                raise IvqteError(
                    f"{name!r} has no label {label!r}. {suggest(label, codes.values())}"
                )
        return labels.as_labels(values, codes)

    def matrix(self, wanted: Sequence[Term], columns: Columns, rows: int) -> Matrix:
        """The `wanted` terms on new rows."""
        if not wanted:
            return Matrix(np.empty((rows, 0)), (), ())
        # As in the fit, an absorbed factor is coded apart, and does not decide the others' bases.
        reported = [term for term in wanted if term not in self.roles.absorbed]
        matrix = terms.matrix(reported, columns, self.state, fitting=False)
        absorbed = [term[0] for term in wanted if term in self.roles.absorbed]
        coded = [
            (factor.text, factors.categories(factor, columns, self.state, fitting=False), place)
            for place, factor in enumerate(absorbed, len(reported))
        ]
        return replace(matrix, effects=FixedEffects.of(coded)).dense() if coded else matrix

    def ids(self, name: str, columns: Columns) -> Ints:
        """Each row's level in a factor of the formula."""
        factor = next(factor for factor in self.regressors if factor.text == name)
        categories = factors.categories(factor, columns, self.state, fitting=False)
        return np.asarray(categories.cat.codes, np.intp)

    def treatment(self, columns: Columns) -> Floats:
        factor = self.roles.treatment
        if self.lead:
            return wide_matrix(self.roles, columns, self.state, fitting=False).values[:, 0]
        values = factors.single_column(factor, columns, self.state, "treatment")
        values = values if self.treatment_labels else factors.as_numbers(factor, values, self.state)
        if self.binary_treatment:
            return binary.recode(values, factor, self.treatment_labels)
        return np.asarray(frames.numeric(values, factor.text, "treatment"))

    def interactions(self, columns: Columns, treatment: Floats) -> Matrix:
        if self.lead:
            wide = wide_matrix(self.roles, columns, self.state, fitting=False)
            return wide.columns(range(1, len(wide.names)))
        return interaction_matrix(self.roles, columns, self.state, treatment, fitting=False)


def _shows_all_but_base(factor: str, levels: Sequence[Any], shown: Sequence[str]) -> bool:
    text = " ".join(shown).replace("[T.", "[")
    return sum(f"{factor}[{level}]" not in text for level in levels) <= 1


def required_names(used: Iterable[Factor], columns: Columns, state: State) -> list[str]:
    """The columns in which a missing value costs the row."""
    read = (factors.with_lags(part, state) for part in expanded(used))
    names = (sorted(factor.names) for factor in read if not factors.handles_missing(factor))
    return list(dict.fromkeys(name for group in names for name in group if name in columns))


def interaction_matrix(
    roles: Roles, columns: Columns, state: State, treatment: Floats, *, fitting: bool
) -> Matrix:
    """The terms that contain the treatment, with the treatment set to the given numbers."""
    if not roles.interactions:
        return Matrix(np.empty((len(treatment), 0)), (), ())
    if roles.treatment.is_name:
        columns = {**columns, roles.treatment.text: pd.Series(treatment)}
    # With the treatment in front, a factor beside it loses its base level, as it should.
    written = [(roles.treatment,), *roles.interactions]
    given = {roles.treatment: treatment}
    full = terms.matrix(written, columns, state, fitting=fitting, given=given)
    return full.columns(range(1, len(full.names)))


def wide_matrix(roles: Roles, columns: Columns, state: State, *, fitting: bool) -> Matrix:
    """A treatment of several columns, such as a factor or a spline, and then the `interactions`."""
    # A covariate that is part of an interaction decides whether that keeps its base level.
    endogenous = [expanded(term) for term in ((roles.treatment,), *roles.interactions)]
    parts = [t for t in roles.covariates if any(set(t) < set(term) for term in endogenous)]
    # Each written term's place among the endogenous ones. The covariates get -1, and are cut out.
    places = [0, *[-1] * len(parts), *range(1, len(endogenous))]
    written = [endogenous[0], *parts, *endogenous[1:]]
    if roles.treatment.parts[1:]:  # they follow a factor, but must precede their own product
        written, places = [*parts, *endogenous], sorted(places)
    full = terms.matrix(written, columns, state, fitting=fitting)
    full = replace(full, term_of=tuple(places[term] for term in full.term_of))
    return full.columns([j for j, term in enumerate(full.term_of) if term >= 0])
