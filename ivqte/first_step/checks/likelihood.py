"""Checks shared by the estimators that fit a probability."""

from collections.abc import Sequence

import numpy as np

from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.first_step.scores.score import separating_columns
from ivqte.numerics.arrays import Floats, is_binary
from ivqte.numerics.newton import MOST_STEPS, Minimum


class SeparationError(IvqteError):
    names: Sequence[str] = ()  # the columns that each separate by themselves


def require_probability(design: Design, *, binary: bool) -> None:
    """A likelihood needs 0s and 1s; least squares on a probability takes fractions too."""
    outcome, name = design.outcome, design.roles.outcome
    if not is_binary(outcome) and (binary or outcome.min() < 0 or outcome.max() > 1):
        need = "be 0 or 1 for a likelihood" if binary else "lie between 0 and 1 for this link"
        raise IvqteError(
            f"The outcome {name} must {need}, but takes the values "
            f"{listing(np.unique(outcome).tolist(), 4)}. Cut it, as in I({name} > "
            f'{np.median(np.unique(outcome)):g}), or use method="kappa" with link="identity".'
        )


def refuse_separation(columns: Floats, names: tuple[str, ...], outcome: Floats, name: str) -> None:
    if is_binary(outcome) and (separating := separating_columns(columns, names, outcome)):
        error = _separation(listing(separating), name)
        error.names = separating
        raise error


def _separation(culprit: str, name: str) -> SeparationError:
    return SeparationError(
        f"Separation: {culprit} predicts {name} perfectly in some or all rows, so a coefficient "
        "is infinite. Drop the term, merge its levels, or leave those rows out."
    )


def require_minimum(minimum: Minimum, design: Design, *, signed: bool) -> None:
    """Raise unless the search ended at a strict minimum. `signed` says that weights are negative."""
    if minimum.ending == "diverging":
        raise _separation("a combination of the terms", design.roles.outcome.text)
    if minimum.ending == "indefinite" and signed:
        raise indefinite()
    if minimum.ending != "converged":
        raise IvqteError(
            f"The fit did not converge to a strict minimum within {MOST_STEPS} Newton steps. Drop "
            'rare categories or extreme values, or use method="kappa" with link="identity".'
        )


def indefinite() -> IvqteError:
    return IvqteError(
        "The kappa-weighted Hessian is not positive definite, so the loss has no minimum: the "
        "negative weights outweigh the compliers for some term. Drop rare categories, raise "
        'trim=, or use method="weighting".'
    )
