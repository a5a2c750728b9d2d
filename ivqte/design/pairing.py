"""Recognise a counterfactual frame that holds the data's own people."""

import numpy as np
import pandas as pd

from ivqte.design import frames
from ivqte.design.roles import Roles
from ivqte.numerics.arrays import Ints, distinct_rows

_BY_CHANCE = 1e-6
_FEWEST_FOUND = 20  # rows that are known by their values alone
_DISTINCT = 0.9  # the share of those that must be like no other row


def originals(frame: pd.DataFrame, other: pd.DataFrame, roles: Roles) -> Ints | None:
    """If `other` is rows of `frame` with some columns changed, the place of each in `frame`."""
    labels = frames.names(frame), frames.names(other)
    shared = [name for name in labels[0] if all(each.count(name) == 1 for each in labels)]
    outcome = [
        n for n in shared if n in roles.outcome.names and frames.column(other, n).nunique() > 1
    ]
    read = [roles.treatment, *(factor for term in roles.covariates for factor in term)]
    inputs = [name for name in shared if any(name in factor.names for factor in read)]
    # Any two frames may share an index, so the rows must also agree in the outcome or, if `other`
    # has none or a blank one, in the treatment or some covariate.
    if (places := _by_index(frame, other)) is not None and any(
        _agree(_codes(frame, other, name), places) for name in outcome or inputs
    ):
        return places
    return _by_values([_codes(frame, other, n) for n in outcome + inputs]) if outcome else None


def _codes(frame: pd.DataFrame, other: pd.DataFrame, name: str) -> tuple[Ints, Ints]:
    """The column in both frames, with one number for each distinct value."""
    parts = [frames.plain(frames.column(each, name)).to_numpy() for each in (frame, other)]
    codes = pd.factorize(np.concatenate(parts, dtype=None if _numeric(parts) else object))[0] + 1
    return codes[: len(frame)], codes[len(frame) :]


def _numeric(parts: list[np.ndarray]) -> bool:
    return all(part.dtype.kind in "fiub" for part in parts)


def _by_index(frame: pd.DataFrame, other: pd.DataFrame) -> Ints | None:
    if frame.index.equals(other.index):
        return np.arange(len(frame))
    if not (frame.index.is_unique and other.index.is_unique):
        return None
    if frame.index.nlevels != other.index.nlevels:
        return None
    places = frame.index.get_indexer(other.index)
    return None if (places < 0).any() else np.asarray(places)


def _agree(codes: tuple[Ints, Ints], places: Ints) -> bool:
    """Whether two columns are equal, and vary too much for that to be chance."""
    own, other = codes[0][places], codes[1]
    shares = np.bincount(own) / len(own)
    return np.array_equal(own, other) and np.log(shares[own]).sum() < np.log(_BY_CHANCE)


def _by_values(columns: list[tuple[Ints, Ints]]) -> Ints | None:
    """For a copy that lost its index. Rows are matched on the outcome, which comes first, and on
    each further column that leaves every row a match of its own."""
    size, count = map(len, columns[0])
    keys, matched = np.zeros(size + count, dtype=np.int64), False
    for column in columns if _FEWEST_FOUND <= count <= size else ():
        finer = distinct_rows(keys, np.concatenate(column))[0]
        own, other = (np.bincount(part, minlength=len(finer)) for part in np.split(finer, [size]))
        if (other <= own).all():
            keys, matched = finer, True
        elif not matched:
            break
    if not matched or np.mean(np.bincount(keys[:size])[keys[size:]] == 1) < _DISTINCT:
        return None
    order = np.argsort(keys[:size], kind="stable")
    earlier = pd.Series(keys[size:]).groupby(keys[size:]).cumcount().to_numpy()
    return np.asarray(order[np.searchsorted(keys[order], keys[size:]) + earlier])
