"""Links and losses of single-index models, each with its first two derivatives."""

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from ivqte.numerics.arrays import Floats

_BALANCED_ARMS = {"all": (0, 1), "treated": (0,), "untreated": (1,)}  # that each target reweights
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def normal_density(values: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * values**2 - _LOG_ROOT_TWO_PI))


def response(link: str, index: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean at `index`, and its first and second derivatives."""
    if link == "identity":
        return index, np.ones_like(index), np.zeros_like(index)
    if link == "logit":
        mean = expit(index)
        slope = mean * expit(-index)
        return mean, slope, slope * (1 - 2 * mean)
    slope = normal_density(index)
    return ndtr(index), slope, -index * slope


def loss(link: str, kind: str, outcome: Floats, index: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's loss, and its first and second derivatives in the index. `kind` is "ls", "ml", or
    for a balancing logit its target: "all", "treated" or "untreated"."""
    if kind in _BALANCED_ARMS:
        return _balancing(_BALANCED_ARMS[kind], outcome, index)
    if kind == "ls":
        mean, slope, curve = response(link, index)
        error = mean - outcome
        return 0.5 * error**2, error * slope, slope**2 + error * curve
    sign = 2 * outcome - 1
    margin = sign * index
    if link == "logit":
        tail = np.exp(-np.abs(margin))
        likelier = 1 / (1 + tail)
        miss = np.where(margin > 0, tail, 1.0) * likelier
        return np.log1p(tail) - np.minimum(margin, 0.0), -sign * miss, tail * likelier**2
    log_hit = log_ndtr(margin)
    mills = np.exp(-0.5 * margin**2 - _LOG_ROOT_TWO_PI - log_hit)
    return -log_hit, -sign * mills, mills * (mills + margin)


def _balancing(
    arms: tuple[int, ...], outcome: Floats, index: Floats
) -> tuple[Floats, Floats, Floats]:
    """A convex loss whose derivative is minus the signed weight that a row gets (Tan 2020).

    For everyone that weight is (Z - p) / (p (1 - p)), so the minimum balances the terms. With m the
    index towards a row's own arm, a row adds exp(-m) if its arm is reweighted, and -m if it is a target.
    """
    sign = 2 * outcome - 1
    margin, is_target = sign * index, np.isin(1 - outcome, arms)
    odds = np.exp(-np.where(np.isin(outcome, arms), margin, np.inf))
    return odds - is_target * margin, -sign * (odds + is_target), odds
