"""When equal outcomes matter to a quantile. Every quantile method takes its verdict from here.

A tie makes the cdf jump by its share of the rows. A sample quantile moves as the cdf's sampling
error s moves it, so a jump is measured against s. A regression takes s = √(τ(1 - τ)/n). An
unconditional effect takes the cdf's error under its weights and clusters.

    a tie            at least 5 rows with the same outcome. Fewer are a coincidence.
    a material tie   its jump exceeds 0.7 s. The estimate moves in visible steps, so a normal interval
                     is replaced by one that allows for them. The standard error stays.
    a mass point     its jump exceeds 2 s. A quantile on it is the same in most samples and is not
                     normal, so it has no standard error.

In a regression the jump is that of the residuals' cdf at zero. The fit can lie on a mass point for
some values of the covariates and not for others, so it loses its standard errors only if the tied
rows are most of the estimated density. Otherwise the errors are called approximate.

Every verdict is made of counts, shares and ranks. None depends on the outcome's units or origin,
or on the order of the rows. Which ties come from rounding is another question, for `rounding`.
"""

import numpy as np

from ivqte.numerics.arrays import Bools, Floats

TIED_ROWS = 5
# With a jump of this many s, the effect's standard error is about two steps, and a normal interval
# can end just short of the step that is true.
_MATERIAL_JUMP = 0.7
_MASS_JUMP = 2.0  # a jump of this many s is about as wide as one side of the cdf's 95% interval
WITHIN_REACH = 2.0  # a quantile can land on a tie that is this many s away in rank

# The shares that tied rows must have in a regression, where other rows dilute them.
_OF_THE_DENSITY = 0.5  # of the kernel's weight, to leave no standard error
_OF_THE_WINDOW = 0.25  # of the rows over which smoothed equations average, to get a warning
_OF_THE_NEIGHBOURS = 0.2  # of the rows nearest the fit, for a floor or a ceiling to be material
_NEIGHBOURS = 5  # those rows are this many s of the sample
_GAP_TO_THE_END = 2.5  # with fewer s between it and the fit, a floor or a ceiling is in reach


def count_error(tau: float, rows: int) -> float:
    """n s = √(n τ(1 - τ)), the sampling error of the number of rows below a quantile."""
    return float(np.sqrt(rows * tau * (1 - tau)))


def is_material(jump: float, error: float) -> bool:
    """`jump` and `error` are both shares of the sample, or both numbers of rows."""
    return bool(jump > _MATERIAL_JUMP * error)


def is_mass_point(jump: float, error: float) -> bool:
    return bool(jump > _MASS_JUMP * error)


def tied_on_the_fit(zero_residuals: int, terms: int) -> int:
    """The jump of a quantile regression, in rows. Any such fit passes through as many rows as it
    has terms, and as many again can be a coincidence."""
    return zero_residuals - terms if zero_residuals > 2 * terms else 0


def is_most_of_the_density(tied: int, kernel_rows: float) -> bool:
    """`kernel_rows` sums a kernel that is one at a residual of zero."""
    return tied > _OF_THE_DENSITY * kernel_rows


def is_in_window(outcomes: Floats, error: float) -> bool:
    """Whether the `outcomes` near a smoothed fit have a mass point. Such a fit passes through no
    row exactly, so the jump is the count of their commonest value."""
    tied = int(np.unique(outcomes, return_counts=True)[1].max(initial=0))
    is_tie = tied >= TIED_ROWS and tied > _OF_THE_WINDOW * len(outcomes)
    return is_tie and is_mass_point(tied, error)


def is_next_to_the_fit(at_end: Bools, distance: Floats, tau: float, rounding: float) -> bool:
    """Whether the rows `at_end`, on a floor or a ceiling, are many of the fit's nearest neighbours.

    The residuals' density then has a spike that no kernel follows. Often many rows are as far away
    as the last neighbour, up to `rounding`. They share the places that are left, since choosing
    among them would go by the order of the rows.
    """
    places = min(int(_NEIGHBOURS * count_error(tau, len(distance))) + 1, len(distance))
    last = np.partition(distance, places - 1)[places - 1]
    nearer, level = distance < last - rounding, np.abs(distance - last) <= rounding
    tied = at_end[nearer].sum() + (places - nearer.sum()) * at_end[level].mean()
    return bool(tied / places > _OF_THE_NEIGHBOURS)


def is_just_beyond_the_fit(at_end: Bools, beyond: Bools, weights: Floats, tau: float) -> bool:
    """Whether a floor or a ceiling is a material tie, with little weight between it and the fit."""
    error = np.sqrt(tau * (1 - tau) * (weights @ weights))
    jump, between = float(weights @ at_end), weights @ (beyond & ~at_end)
    return bool(between < min(_GAP_TO_THE_END * error, jump)) and is_material(jump, error)
