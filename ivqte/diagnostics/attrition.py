"""Whether the outcome is missing at different rates in the arms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log, quoted
from ivqte.design import groups
from ivqte.design.build import build
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.design.sampling import Sampling
from ivqte.diagnostics.balance_tests import Grouped, equal_means
from ivqte.errors import IvqteError, in_words
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Term
from ivqte.numerics.bordered import Span

_LEVEL = 0.005  # which keeps the warning from at least 99 in 100 fits whose rates are equal
_MATERIAL = 0.01  # of the rows; a smaller gap leaves bounds that are too narrow to matter
_NEEDS = Needs(arms=True, absorbs="all", lost_outcomes=True)


def check(
    roles: Roles, frame: pd.DataFrame, sampling: Sampling, scope: Mapping[str, Any], log: Log
) -> None:
    """The arms are those of the instrument, if there is one. They are compared within any strata, and given
    the covariates unless the rows that lack the outcome lack those too."""
    if not any("missing values" in finding.statement for finding in log.findings):
        return
    if len(roles.instruments) == 1 == len(roles.instruments[0]):  # dropouts may lack the treatment
        roles = replace(roles, treatment=roles.instruments[0][0], instruments=())

    def with_lost_rows(covariates: tuple[Term, ...]) -> Design | None:
        reduced = replace(roles, covariates=covariates, interactions=())
        try:
            design = build(reduced, frame, _NEEDS, sampling, scope, Log())[0]
        except IvqteError:  # the treatment or the instrument is a dose, and has no arms
            return None
        return design if np.isnan(design.outcome).any() else None

    if (design := with_lost_rows(())) is None:
        return
    design = (roles.covariates and with_lost_rows(roles.covariates)) or design
    arms = (design.arm_ids if design.has_several_arms else design.assignment).astype(np.intp)
    lost, weights = 1.0 * np.isnan(design.outcome), design.weights
    left = lost - Span.beside(design.covariates.values, weights, design.effects).fitted(lost)
    rates, gaps = (
        np.bincount(arms, weights * v) / np.bincount(arms, weights) for v in (lost, left)
    )
    rows = Grouped(arms, len(rates), weights, design.units, groups.absorbed(design))
    if np.ptp(gaps) > _MATERIAL and equal_means(left[:, None], rows)[1] < _LEVEL:
        given = ", given the controls. Overall it is" if design.roles.controls else ":"
        pairs = zip(rates, design.arm_labels, strict=True)
        shares = in_words(f"{rate:.1%} where it is {quoted(str(label))}" for rate, label in pairs)
        log.warn(
            "attrition",
            f"The share of rows that lack {roles.outcome.text} differs by {design.assignment_name}{given} "
            f"{shares}. Those who remain may not be comparable.",
            "Bound the effect with attrition_bounds()"
            + ", two arms at a time" * design.has_several_arms
            + ".",
        )
