"""From the chosen rows of the data to the columns of a Design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import groups, several_arms, treatment
from ivqte.design.data import RAW, Design
from ivqte.design.needs import Needs
from ivqte.design.sample import Sample
from ivqte.errors import IvqteError
from ivqte.files import frames
from ivqte.formula import levels, syntax, terms
from ivqte.formula.encoder import Encoder
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Factor, Term
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats


@dataclass(frozen=True)
class Assembly:
    roles: Roles
    first_steps: Mapping[str, tuple[Term, ...]]  # their terms, by the text that the user gave
    needs: Needs
    column_names: frozenset[str]  # those of the data that the terms read
    chosen: Sample
    weighted: bool

    def design(self, columns: Columns, state: State, log: Log) -> Design:
        """Every term evaluated on the `columns`. The `state` learns levels and constants."""
        roles, dummy = self.roles, self.needs.binary
        _refuse_disguised_treatment(roles, columns)
        if self.needs.lost_outcomes:
            outcome = treatment.outcome_with_gaps(roles.outcome, columns, state, log)
        else:
            outcome = treatment.numbers_of(roles.outcome, columns, state, "outcome", log)
        labels: dict[Any, float]
        wide = None if dummy else treatment.wide(roles, columns, state)
        if self.needs.arms and (arms := several_arms.coded(roles, columns, state, log)):
            wide, labels = arms
            treated = wide.values[:, 0]
        elif wide:
            treated, labels = wide.values[:, 0], {}
        else:
            treated, labels = treatment.column(roles, columns, state, log, dummy=dummy)
        extras = self._extras(columns, state)
        instruments, assigned = treatment.instruments(roles, columns, state, log, dummy=dummy)
        covariates = groups.coded(roles.covariates, roles, roles.absorbed, columns, state)
        interactions = treatment.interactions(roles, columns, state, treated, wide)
        right = [*roles.controls, *roles.interactions]
        right += [term for each in self.first_steps.values() for term in each]
        as_terms = [*[(roles.treatment,)] * bool(wide), *roles.instruments, *right]
        levels.check(syntax.expanded(f for term in as_terms for f in term), state, log)
        if raw := _behind_bases(roles, columns, state):
            extras[RAW] = raw
        moving = terms.sample_dependent(
            [(roles.treatment,), *right, *((Factor(text, False),) for text in state.lags)],
            columns if wide else _coded(roles, columns, treated),
            state,
        )
        encoder = Encoder(
            roles,
            state,
            self.column_names,
            treatment_labels=labels,
            instrument_labels=assigned,
            binary_treatment=dummy or bool(labels),
            sample_dependent=tuple(moving),
            lead=wide.names[0] if wide else None,
        )
        design = Design(
            roles,
            encoder,
            outcome,
            treated,
            instruments,
            covariates,
            interactions,
            self.chosen.weights,
            self.weighted,
            self.chosen.units,
            extras,
            origin=self.chosen.origin,
        )
        terms.refuse_namesakes(design.regressor_names)
        return design

    def _extras(self, columns: Columns, state: State) -> dict[str, Matrix]:
        roles, needs, extras = self.roles, self.needs, {}
        for text, written in self.first_steps.items():
            absorbed = roles.absorbed if text in needs.models else ()
            shown = [term for term in written if term not in absorbed]
            matrix = groups.coded(shown, roles, absorbed, columns, state)
            extras[text] = matrix.dense(groups.too_large_for_dummies(matrix, needs.absorbs))
        for key in needs.arrays:
            values = frames.numeric(columns[key], key, "column")
            extras[key] = Matrix(np.array(values)[:, None], (key,), (0,))
        return extras


def _behind_bases(roles: Roles, columns: Columns, state: State) -> Matrix | None:
    """The variables of polynomials and splines, whose own columns tell a reader nothing."""
    behind = [terms.variable_of(factor, columns) for term in roles.covariates for factor in term]
    if not (plain := [(factor,) for factor in dict.fromkeys(behind) if factor is not None]):
        return None
    return terms.matrix(plain, columns, replace(state, transforms={}, levels={}), fitting=True)


def _refuse_disguised_treatment(roles: Roles, columns: Columns) -> None:
    """With C(d) or I(1 - d) as the treatment, a covariate that reads d would pass for exogenous."""
    names = roles.treatment.unlagged_names & columns.keys()
    read = {name for term in roles.controls for factor in term for name in factor.unlagged_names}
    if len(names) == 1 and names <= read and columns[min(names)].nunique() <= 2:
        raise IvqteError(
            f"{min(names)!r} is both the treatment and part of a covariate. Write the treatment the "
            f"same way in every term, as in {roles.treatment}:x."
        )


def _coded(roles: Roles, columns: Columns, treated: Floats) -> Columns:
    """The columns as the interactions see them: a named treatment is 0 or 1."""
    if roles.treatment.is_name and roles.interactions:
        return {**columns, roles.treatment.text: pd.Series(treated)}
    return columns
