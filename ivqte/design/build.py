"""Formula and data in, one clean Design out."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import groups, precision, readings, recasting, sample, several_arms
from ivqte.design.assembly import Assembly
from ivqte.design.collinear import check_first_step, drop_collinear
from ivqte.design.data import Design
from ivqte.design.needs import Needs, first_step_terms, right_side
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, counted
from ivqte.files import frames
from ivqte.files.labels import variable_labels
from ivqte.formula import factors, lags, syntax
from ivqte.formula.encoder import required_names
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles, subtracted
from ivqte.numerics.arrays import Ints


def build(
    roles: Roles,
    frame: pd.DataFrame,
    needs: Needs,
    sampling: Sampling,
    scope: Mapping[str, Any],
    log: Log,
) -> tuple[Design, Ints]:
    """The design, and the positions in `frame` of its rows. Where the data show that the formula
    means other roles than its text did, it is built again with those."""
    _check_subtracted(roles, frame, needs, scope, log)
    assembly, state = _chosen_rows(roles, frame, needs, sampling, scope, log)
    chosen, unfitted = assembly.chosen, replace(state, transforms={}, levels={})
    with frames.naming_odd_cells(frame):
        design = assembly.design(chosen.columns, state, on_coding := Log())
    if (meant := recasting.recast(design, chosen.columns, state, needs, log)) != roles:
        return build(meant, frame, needs, sampling, scope, log)
    log.add(*on_coding.findings)
    readings.check(roles, chosen.columns, state, chosen.weights, log)

    # A score trims the singletons with the other levels that lack an arm, and says so itself.
    in_company = groups.without_singletons(design, log if needs.regression else Log())
    kept = in_company if needs.regression and len(in_company) < design.size else None
    design = design if kept is None else design.take(kept)
    if design.has_several_arms and not needs.in_pairs:
        several_arms.require_rows(design)
    _refuse_degenerate(design)
    titles = variable_labels(frame, assembly.column_names | chosen.origin.clusters.keys())
    design = _with_dummies(replace(design, nested=groups.nested(design), titles=titles), needs)

    def with_other(columns: Columns) -> Design:
        other = assembly.design({**chosen.columns, **columns}, unfitted, Log())
        return other if kept is None else other.take(kept)

    design = precision.without_rounding(design, chosen.columns, with_other)
    for text in assembly.first_steps:
        log.later(check_first_step, design, text, log)
    if not needs.every_column:
        design = drop_collinear(design, regression=needs.regression, log=log)
    return design, chosen.rows if kept is None else chosen.rows[kept]


def _check_subtracted(
    roles: Roles, frame: pd.DataFrame, needs: Needs, scope: Mapping[str, Any], log: Log
) -> None:
    """No part of a formula is ignored: a term that is subtracted in vain must exist, and is named."""
    terms = [*roles.subtracted]
    for text in needs.terms:
        terms += subtracted(right_side(text, frame), frames.names(frame))
    factors.resolve((factor for term in terms for factor in term), frame, scope)
    readings.check_subtracted(terms, log)


def _chosen_rows(
    roles: Roles,
    frame: pd.DataFrame,
    needs: Needs,
    sampling: Sampling,
    scope: Mapping[str, Any],
    log: Log,
) -> tuple[Assembly, State]:
    first_steps = {text: first_step_terms(text, roles, frame, needs) for text in needs.terms}
    every = [*roles.instruments, *roles.controls, *roles.interactions]
    every += [term for terms in first_steps.values() for term in terms]
    used = syntax.expanded([roles.outcome, roles.treatment, *(f for term in every for f in term)])
    columns, state = factors.resolve(used, frame, scope)
    if not (names := frozenset(columns)):
        raise IvqteError(
            f"The formula {roles.formula!r} reads no column. Name columns of the data."
        )
    lags.find(used, columns, state)
    needed = (
        syntax.expanded([roles.treatment, *(f for term in every for f in term)])
        if needs.lost_outcomes
        else used
    )
    required = required_names(needed, columns, state) + list(needs.arrays)
    columns |= {key: frames.aligned(frame, value, key) for key, value in needs.arrays.items()}
    chosen = sample.select(
        frame, columns, required, sampling, scope, log, treatment=roles.treatment.names
    )
    return Assembly(roles, first_steps, needs, names, chosen, sampling.weights is not None), state


def _refuse_degenerate(design: Design) -> None:
    if design.size <= (count := len(design.regressor_names) + design.levels):
        if not design.roles.absorbed:
            design.dense()  # for a row's own id, that refusal names the term
        raise IvqteError(
            f"There are fewer rows than the terms need: {counted(design.size)} for "
            f"{counted(count, 'term')}. Drop terms, or use more rows."
        )
    seen = design.outcome[~np.isnan(design.outcome)]
    if len(seen) and np.ptp(seen) == 0:
        raise IvqteError(
            f"The outcome {design.roles.outcome} is {seen[0]:g} in every row used, so there "
            "is no effect to estimate. Check subset= and the outcome's coding."
        )
    sample.require_clusters(design.units)


def _with_dummies(design: Design, needs: Needs) -> Design:
    """With dummies for each factor that is too small for demeaning, or all if the estimator needs them."""
    if design.effects is None:
        return design
    absorbed, matrix = [term[0].text for term in design.roles.absorbed], design.covariates
    as_levels = groups.too_large_for_dummies(matrix, needs.absorbs)
    if needs.regression and absorbed:  # a factor that is reported beside them needs its dummies
        as_levels = [name for name in as_levels if name in absorbed]
    design = replace(design, covariates=matrix.dense(as_levels))
    if not (needs.regression and design.effects) or absorbed:
        return design
    # These dummies are reported. If some are redundant, the formula's order says which are dropped.
    with suppress(IvqteError):
        whole = design.effects.rank == design.effects.width - len(design.effects.ids) + 1
        if whole and drop_collinear(design, regression=True, log=Log()) is design:
            return design
    return replace(design, covariates=design.covariates.dense())
