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
    lacking = [
        f"{keyword}=" for keyword in ("adjust", "balanced", "noncrossing") if keyword in given
    ]
    lacking += ["Learner"] * isinstance(estimator.propensity, Learner)
    lacking += ['trim="crump"'] * isinstance(estimator.trim, str)
    lacking += ["target="] * (getattr(estimator, "target", "all") != "all")
    if lacking:
        raise IvqteError(f"Stata's ivqte has no {lacking[0]}. Remove that, or convention=.")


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
