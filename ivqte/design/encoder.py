"""Turn new rows into the columns that a fit was made on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.design import binary, factors, frames, terms
from ivqte.design.factors import Columns, State
from ivqte.design.roles import Roles
from ivqte.design.syntax import Factor, Term
from ivqte.design.terms import Matrix
from ivqte.errors import IvqteError, listing
from ivqte.numerics.arrays import Floats


@dataclass(frozen=True)
class Encoder:
    roles: Roles
    state: State
    column_names: frozenset[str]
    treatment_labels: dict[Any, float]
    instrument_labels: dict[Any, float]
    binary_treatment: bool
    sample_dependent: tuple[str, ...]

    def columns(
        self, frame: pd.DataFrame, used: Iterable[Factor], what: str
    ) -> tuple[dict[str, pd.Series], list[str]]:
        """The columns of `frame` that the `used` factors read, and those that may not be missing."""
        used = list(used)
        if moving := [factor.text for factor in used if factor.text in self.sample_dependent]:
            raise IvqteError(
                f"{listing(dict.fromkeys(moving))} is computed from the whole sample, so it would "
                f"mean something else in the {what}. Refit with center(), scale() or fixed "
                "numbers, or compute it as a column of both frames."
            )
        names = sorted({name for factor in used for name in factor.names} & self.column_names)
        columns = {name: frames.column(frame, name, what) for name in names}
        return columns, required_names(used, columns)

    def matrix(self, wanted: Sequence[Term], columns: Columns, like: Matrix, rows: int) -> Matrix:
        """The `wanted` terms on new rows, cut to the columns that `like` kept."""
        if not wanted:
            return Matrix(np.empty((rows, 0)), (), ())
        return _cut(terms.matrix(wanted, columns, self.state, fitting=False), like)

    def treatment(self, columns: Columns) -> Floats:
        factor = self.roles.treatment
        values = factors.as_series(
            factor, factors.evaluate(factor, columns, self.state), "treatment"
        )
        return binary.recode(values, factor, self.treatment_labels, self.binary_treatment)

    def interactions(self, columns: Columns, treatment: Floats, like: Matrix) -> Matrix:
        return _cut(interaction_matrix(self.roles, columns, self.state, treatment, False), like)


def required_names(used: Iterable[Factor], columns: Columns) -> list[str]:
    names = (sorted(factor.names) for factor in used if not factors.handles_missing(factor))
    return list(dict.fromkeys(name for group in names for name in group if name in columns))


def _cut(matrix: Matrix, like: Matrix) -> Matrix:
    return matrix.columns([matrix.names.index(name) for name in like.names])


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
