"""Whether the outcome is missing at different rates in the arms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import groups
from ivqte.design.build import build
from ivqte.design.needs import Needs
from ivqte.design.sampling import Sampling
from ivqte.diagnostics.balance_tests import Grouped, equal_means
from ivqte.errors import IvqteError, in_words
from ivqte.formula.roles import Roles

_LEVEL = 0.005  # which keeps the warning from at least 99 in 100 fits whose rates are equal
_MATERIAL = 0.01  # of the rows; a smaller gap leaves bounds that are too narrow to matter
_NEEDS = Needs(arms=True, absorbs="all", lost_outcomes=True)


def check(
    roles: Roles, frame: pd.DataFrame, sampling: Sampling, scope: Mapping[str, Any], log: Log
) -> None:
    """The arms are those of the instrument, if there is one, and are compared within any strata."""
    if not any("missing values" in finding.statement for finding in log.findings):
        return
    try:
        design = build(
            replace(roles, covariates=(), interactions=()), frame, _NEEDS, sampling, scope, Log()
        )[0]
    except IvqteError:  # the treatment or the instrument is a dose, and has no arms
        return
    arms = (design.arm_ids if design.has_several_arms else design.assignment).astype(np.intp)
    lost = 1.0 * np.isnan(design.outcome)
    rates = np.bincount(arms, design.weights * lost) / np.bincount(arms, design.weights)
    rows = Grouped(arms, len(rates), design.weights, design.units, groups.absorbed(design))
    if np.ptp(rates) > _MATERIAL and equal_means(lost[:, None], rows)[1] < _LEVEL:
        pairs = zip(rates, design.arm_labels, strict=True)
        shares = in_words(f"{rate:.1%} where it is {label}" for rate, label in pairs)
        log.warn(
            "attrition",
            f"The share of rows that lack {roles.outcome.text} differs by {design.assignment_name}: {shares}. "
            "Those who remain may not be comparable.",
            "Bound the effect with attrition_bounds()"
            + ", two arms at a time" * design.has_several_arms
            + ".",
        )
