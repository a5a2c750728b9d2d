"""What `convention="stata"` changes in the defaults, so that they are those of Stata's ivqte."""

from collections.abc import Collection
from typing import Any

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.models import Auto, Learner, Line, Logit, Series


def refuse(estimator: Any, given: Collection[str]) -> None:
    if estimator.convention is None:
        return
    unknown_to_stata = {
        **{f"{keyword}=": keyword in given for keyword in ("adjust", "balanced", "noncrossing")},
        "Learner": isinstance(estimator.propensity, Learner),
        'trim="crump"': isinstance(estimator.trim, str),
        "target=": getattr(estimator, "target", "all") != "all",
    }
    for option, is_used in unknown_to_stata.items():
        if is_used:
            raise IvqteError(f"Stata's ivqte has no {option}. Remove that, or convention=.")


def first_steps(estimator: Any, design: Design, log: Log) -> dict[str, Any]:
    if design.rounding is not None:
        raise IvqteError(
            """Stata's ivqte has no ties="interpolate". Remove that, or convention=."""
        )
    log.note(
        "method",
        "The estimates follow the conventions of Stata's ivqte; the standard errors do not.",
    )
    return {
        "propensity": Logit() if isinstance(estimator.propensity, Auto) else estimator.propensity,
        "projection": Line() if estimator.projection == Series() else estimator.projection,
    }
