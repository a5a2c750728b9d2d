"""Recognise a counterfactual frame that holds the data's own people."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from ivqte.files import conversion, frames
from ivqte.formula.roles import Roles
from ivqte.numerics.arrays import Ints, distinct_rows

_BY_CHANCE = 1e-6
_UNORDERED = 0.1  # the surprise in each row, given the one before, of a column that is not sorted
_FEWEST_FOUND = 20  # rows that are known by their values alone
_MOST = 0.9  # of the rows


def originals(frame: pd.DataFrame, other: pd.DataFrame, roles: Roles) -> Ints | None:
    """If `other` is `frame` with some columns changed, each row's place in `frame`, or -1."""
    labels = frames.names(frame), frames.names(other)
    shared = [name for name in labels[0] if all(each.count(name) == 1 for each in labels)]
    outcome = [
        n for n in shared if n in roles.outcome.names and frames.column(other, n).nunique() > 1
    ]
    read = [roles.treatment, *(factor for term in roles.controls for factor in term)]
    inputs = [name for name in shared if any(name in factor.names for factor in read)]
    # Any two frames may share an index, so the rows must also agree in the outcome or, if `other`
    # has none or a blank one, in the treatment or some covariate.
    for places in _alignments(frame, other):
        if any(_agree(_codes(frame, other, name), places) for name in outcome or inputs):
            return places
    if not (outcome and _FEWEST_FOUND <= len(other) <= len(frame)):
        return None
    numbers = [name for name in shared if frames.column(frame, name).dtype.kind in "fiub"]
    columns = (_codes(frame, other, name) for name in dict.fromkeys(outcome + inputs + numbers))
    return _by_values(columns, len(frame), len(other))


def _codes(frame: pd.DataFrame, other: pd.DataFrame, name: str) -> tuple[Ints, Ints]:
    """The column in both frames, with one number for each distinct value. Digits that a trip
    through a file may change are ignored."""
    parts = [conversion.plain(frames.column(each, name)).to_numpy() for each in (frame, other)]
    numeric = all(part.dtype.kind in "fiub" for part in parts)
    values = np.concatenate(parts, dtype=np.float32 if numeric else object, casting="unsafe")
    codes = pd.factorize(values)[0] + 1
    return codes[: len(frame)], codes[len(frame) :]


def _alignments(frame: pd.DataFrame, other: pd.DataFrame) -> Iterator[Ints]:
    """By the index, and by position."""
    labelled = frame.index.is_unique and other.index.is_unique
    if labelled and frame.index.nlevels == other.index.nlevels:
        yield frame.index.get_indexer(other.index)
    if len(frame) == len(other):
        yield np.arange(len(frame))


def _agree(codes: tuple[Ints, Ints], places: Ints) -> bool:
    """Whether two columns are all but equal, and are too disorderly for chance, sorting or a
    repeating pattern to have made them so."""
    own, other = codes[0][places[places >= 0]], codes[1][places >= 0]
    if len(own) < 2:
        return False
    counts = np.bincount(own)[own]
    if np.mean(own != other) > (1 - _MOST) * (1 - counts.mean() / len(own)):
        return False
    steps = distinct_rows(own[:-1], own[1:])[0]
    chances = np.where(counts[:-1] > 1, np.bincount(steps)[steps] / counts[:-1], 1 / len(own))
    return bool(np.log(chances).sum() < min(np.log(_BY_CHANCE), -_UNORDERED * len(own)))


def _by_values(columns: Iterable[tuple[Ints, Ints]], size: int, count: int) -> Ints | None:
    """For a copy that lost its order. Rows are matched on the outcome, which comes first, and on
    each further column that leaves every row a match of its own. Most must be like no other."""
    keys, distinct = np.zeros(size + count, dtype=np.int64), 0.0
    for place, column in enumerate(columns):
        finer = distinct_rows(keys, np.concatenate(column))[0]
        own, other = (np.bincount(part, minlength=len(finer)) for part in np.split(finer, [size]))
        if (other <= own).all():
            keys, distinct = finer, np.mean(own[finer[size:]] == 1)
        elif not place:
            return None
        if distinct == 1:
            break
    if distinct < _MOST:
        return None
    order = np.argsort(keys[:size], kind="stable")
    earlier = pd.Series(keys[size:]).groupby(keys[size:]).cumcount().to_numpy()
    return np.asarray(order[np.searchsorted(keys[order], keys[size:]) + earlier])
