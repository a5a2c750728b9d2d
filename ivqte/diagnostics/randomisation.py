"""A permutation test of a design: its strata and its units, and what is compared between its arms."""

from dataclasses import dataclass

import numpy as np

from ivqte.base.findings import Log
from ivqte.design import groups
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted, listing
from ivqte.inference import permutation
from ivqte.inference.assignments import Assignments
from ivqte.inference.permutation import MeanGaps, PValues, QuantileGaps, Statistic
from ivqte.numerics.arrays import Floats, Ints, distinct_rows, nests
from ivqte.numerics.bordered import Span
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.effects import Effects

_LEVEL = 0.05  # a test that could not reject at this level warns


@dataclass(frozen=True)
class Plan:
    quantiles: Floats | None
    studentised: bool
    draws: int
    n_jobs: int


@dataclass(frozen=True)
class Permuted:
    estimates: Floats
    found: PValues
    design: Design  # without the strata that lack an arm


def permuted(design: Design, plan: Plan, seed: list[int], log: Log) -> Permuted:
    """Of two arms. With an instrument, they are its arms."""
    design = _with_both_arms(design, log)
    unit_of = np.arange(design.size) if design.clusters is None else design.clusters
    strata, first = _strata(design), np.unique(unit_of, return_index=True)[1]
    _require_whole_units(design, unit_of, strata)
    assignments = Assignments.of(strata[first], design.assignment[first] == 1)
    rows = design.weights, unit_of

    def gaps(columns: Floats, *, studentised: bool) -> MeanGaps:
        return MeanGaps.of(
            _adjusted(design, columns, strata), *rows, assignments, studentised=studentised
        )

    effect: Statistic
    if plan.quantiles is None:
        effect, columns = gaps(design.outcome[:, None], studentised=False), design.outcome[:, None]
    else:
        effect = QuantileGaps.of(design.outcome, *rows, plan.quantiles, assignments)
        columns = _above(design, plan.quantiles)
    statistic = gaps(columns, studentised=True) if plan.studentised else effect
    found = permutation.p_values(statistic, assignments, plan.draws, seed, plan.n_jobs)
    # With equal arms each assignment has a mirror image, which is just as extreme.
    is_even = all(
        2 * m == u.shape[1] for u, m in zip(assignments.units, assignments.treated, strict=True)
    )
    if (least := (1 + is_even) / found.draws if found.is_exact else 1 / (found.draws + 1)) > _LEVEL:
        log.warn(
            "few_units",
            f"With {counted(found.draws, 'assignment')}, no p-value can be below {least:.2g}.",
            "" if found.is_exact else "Raise draws=.",
        )
    estimates = effect(assignments.observed())[0]
    if plan.quantiles is None:  # the covariates took some of the assignment out of the outcome too
        estimates /= gaps(design.assignment[:, None], studentised=False)(assignments.observed())[0]
    return Permuted(estimates, found, design)


def _strata(design: Design) -> Ints:
    """The cells of the absorbed factors."""
    effects = groups.absorbed(design)
    return distinct_rows(*effects.ids)[0] if effects else np.zeros(design.size, dtype=np.intp)


def _with_both_arms(design: Design, log: Log) -> Design:
    """No assignment can change a stratum that has one arm, so it says nothing."""
    strata = _strata(design)
    shares = np.bincount(strata, design.assignment) / np.bincount(strata)
    if (is_mixed := (shares > 0) & (shares < 1)).all():
        return design
    if not is_mixed.any():
        raise IvqteError(
            f"No stratum of {design.roles.absorbed_names} has both values of {design.assignment_name}, so "
            "there is nothing to permute. If whole groups were assigned, name them in cluster=."
        )
    lost = counted(design.units.count(~is_mixed[strata]))
    log.warn(
        "dropped_rows",
        f"{lost} dropped, in strata that have only one value of {design.assignment_name}.",
    )
    return design.take(np.flatnonzero(is_mixed[strata]))


def _require_whole_units(design: Design, unit_of: Ints, strata: Ints) -> None:
    name, clusters = (
        design.assignment_name,
        listing(design.origin.clusters if design.origin else ()),
    )
    if design.units.ways[1:]:
        raise IvqteError(
            "A permutation redraws one kind of unit. Give cluster= only the one that was assigned."
        )
    if not nests(unit_of, design.assignment.astype(np.intp)):
        raise IvqteError(
            f"{name} varies within the clusters of {clusters}, so those were not assigned whole, and "
            "cannot be permuted. Give cluster= the groups that were, or none. If the assignment was "
            "drawn within them, they are strata, and belong in absorb=."
        )
    if not nests(unit_of, strata):
        raise IvqteError(
            f"Some clusters of {clusters} lie in several strata of {design.roles.absorbed_names}, so they "
            "cannot be redrawn within one. Give absorb= only the strata of the randomisation."
        )


def _above(design: Design, quantiles: Floats) -> Floats:
    """1{Y > q} at each pooled quantile. If q is the largest outcome, it is 1{Y = q}."""
    outcome = design.outcome[:, None]
    pooled = weighted_distribution(design.outcome, design.weights).quantile(quantiles)
    return np.asarray(1.0 * np.where(pooled < outcome.max(), outcome > pooled, outcome == pooled))


def _adjusted(design: Design, columns: Floats, strata: Ints) -> Floats:
    """What the covariates leave. That fit does not see the assignment, so the test stays exact
    (Rosenbaum 2002)."""
    covariates = design.covariates.dense([term[0].text for term in design.roles.absorbed])
    if not covariates.names:
        return columns
    effects = Effects((strata,), (int(strata.max()) + 1,))
    return np.asarray(
        columns - Span.beside(covariates.values, design.weights, effects).fitted(columns)
    )
