"""Work out, without ids, which rows of two samples are the same person.

Rows are lined up by the index, by position or by their values, and a line-up is accepted if the
variables agree in it by more than chance, sorting or a repeating pattern would explain. The two uses
differ in what may have changed. Two fits may have other outcomes, and should agree in every variable
that both have. A counterfactual frame changes covariates on purpose, so one agreeing column will do.
"""

import re
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.origin import copy_numbers
from ivqte.errors import counted
from ivqte.files import conversion, frames
from ivqte.formula.roles import Roles
from ivqte.formula.terms import BASIS
from ivqte.numerics.arrays import Floats, Ints, distinct_rows

Pairs: TypeAlias = tuple[Ints, Ints]  # a person's place in each sample
_Tables: TypeAlias = list[pd.DataFrame]  # the same variables in each sample

NOBODY: Pairs = (np.empty(0, np.intp), np.empty(0, np.intp))
_MOST = 0.9  # a share of the rows, or a correlation: a copy may have had a tenth of it edited
_RARE = 0.02  # a share of the rows that can recur in another sample and mean nothing
_RECOGNISABLE = 0.15  # if a row's values recur by chance more often, a match proves nothing
_BY_CHANCE = 1e-6  # the probability of an agreement from which it is no coincidence
_UNSORTED = 0.1  # the entropy of a row, given the one before, in a column that is not sorted
_FEWEST = 20  # rows; fewer are not recognised by their values alone
_FEWEST_EDITED = 5  # rows; fewer could agree in the other variables by chance
_SIGMAS = 5  # standard errors by which a line-up must beat the one that is off by a row
_GLANCE = 1000  # rows, which show to how many decimals a variable was stored
_DECIMALS = 9  # a variable with more was not rounded
# Cramér and von Mises' statistic of two independent samples has a mean of 1/6, and its probability of
# falling below x is of the order of exp(-1/(8x)) (Anderson and Darling 1952): here 1e-11.
_TOO_CLOSE = 0.005


def matched(first: pd.Index, second: pd.Index) -> Pairs:
    """The places of equal labels. A label's first row goes with its first, its second with its second."""
    codes = pd.factorize(first.append(second), use_na_sentinel=False)[0]
    one, other = (part + len(codes) * copy_numbers(part) for part in np.split(codes, [len(first)]))
    return np.intersect1d(one, other, assume_unique=True, return_indices=True)[1:]


def by_label(first: Design, second: Design) -> Pairs | None:
    """None if there are no labels, or if they repeat and so do not say which row is which."""
    if (one := first.origin) is None or (other := second.origin) is None:
        return None
    if one.labels.equals(other.labels):
        return matched(pd.Index(one.positions), pd.Index(other.positions))
    pairs = matched(one.index.to_flat_index(), other.index.to_flat_index())
    is_clear = not len(pairs[0]) or (one.labels.is_unique and other.labels.is_unique)
    return pairs if is_clear else None


def variables(design: Design) -> dict[str, Floats]:
    """Those whose value in a row does not depend on the other rows."""
    plain = design.readable()
    every = {design.roles.outcome.text: design.outcome}
    every[design.endogenous_names[0]] = design.treatment
    for matrix in filter(None, (plain.instruments, plain.covariates)):
        every |= matrix.by_name
    return {
        name: values
        for name, values in every.items()
        if not (BASIS.search(name) or re.search(r"\b(center|scale|standardize)\(", name))
        and name not in design.encoder.sample_dependent
    }


def of_two_fits(first: Design, second: Design, log: Log) -> Pairs | None:
    """By the index, if the variables that both have bear that out, and else by those variables.
    None says that it cannot be told."""
    one, other = variables(first), variables(second)
    names, labelled = [name for name in one if name in other], by_label(first, second)
    if labelled and len(labelled[0]):
        lined_up = [(one[name][labelled[0]], other[name][labelled[1]]) for name in names]
        varying = [pair for pair in lined_up if np.ptp(pair[0]) and np.ptp(pair[1])]
        if names and all(np.array_equal(*pair) for pair in lined_up):
            return labelled
        if any(_in_step(*pair) for pair in varying):
            return labelled if all(np.corrcoef(*pair)[0, 1] > _MOST for pair in varying) else None
    unless_by_values = NOBODY if _labels_differ(first, second, labelled) else None
    if not names:
        return unless_by_values
    tables = [pd.DataFrame({name: each[name] + 0.0 for name in names}) for each in (one, other)]
    outcome = first.roles.outcome.text
    if outcome in names and tables[0].equals(tables[1]):
        return np.arange(first.size), np.arange(second.size)
    fewer, more = sorted(tables, key=len)
    changed = [name for name in names if fewer[name].isin(more[name]).mean() <= _RARE]
    if (overlap := _overlap(tables)) is None:
        return unless_by_values
    if overlap:
        return _by_values(tables, outcome, log)
    # No row recurs as it is. But a variable may have been rescaled, or changed in some other way.
    rest = [table.drop(columns=changed) for table in tables]
    if rest[0].shape[1] and _overlap(rest):
        return _by_values(rest, outcome, log)
    if (if_rounded := _overlap(_equally_rounded(tables))) or _too_alike(tables):
        return None
    rests_on_one_covariate = len(changed) == 1 and changed != [outcome]
    return unless_by_values if if_rounded is None or rests_on_one_covariate else NOBODY


def _labels_differ(first: Design, second: Design, labelled: Pairs | None) -> bool:
    """Whether the index says that nobody is in both. Labels of two kinds say nothing."""
    origins = [design.origin for design in (first, second) if design.origin]
    kinds = {(tuple(each.labels.names), each.labels.dtype.kind in "iuf") for each in origins}
    return labelled is not None and not len(labelled[0]) and len(kinds) == 1


def _in_step(first: Floats, second: Floats) -> bool:
    """Whether a row is more like its partner than like the next one, which sorting would not explain."""
    one, other = _standardised(first), _standardised(second)
    off_by_one = min(np.mean((one[1:] - other[:-1]) ** 2), np.mean((one[:-1] - other[1:]) ** 2))
    return bool(np.mean((one - other) ** 2) < off_by_one * (1 - _SIGMAS / np.sqrt(len(one))))


def _standardised(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / values.std())


def _row_keys(table: pd.DataFrame) -> pd.Index:
    return pd.Index(pd.util.hash_pandas_object(table, index=False))


def _singles(tables: _Tables) -> tuple[pd.Index, pd.Series, pd.Index]:
    """The smaller sample's rows that are alone of their kind, its count of each kind, and the larger."""
    fewer, more = sorted(map(_row_keys, tables), key=len)
    counts = fewer.value_counts()
    return counts.index[counts == 1], counts, more


def _overlap(tables: _Tables) -> bool | None:
    """Whether more rows recur than chance would have, or None if they are too alike to tell.

    With N₁ kinds of row seen once and N₂ seen twice, one that was seen once is expected 2 N₂ / N₁
    times in another sample of the same size (Good 1953).
    """
    singles, counts, more = _singles(tables)
    by_chance = 2 * np.sum(counts == 2) / max(len(singles), 1) * len(more) / counts.sum()
    if not (len(singles) > counts.sum() / 2 and by_chance < _RECOGNISABLE):
        return None
    return bool(singles.isin(more).mean() > 2 * by_chance + _RARE)


def _by_values(tables: _Tables, outcome: str, log: Log) -> Pairs | None:
    """The rows that are equal, and then those that are so but for one variable that was edited."""
    singles, counts, _ = _singles(tables)
    if len(singles) <= _MOST * counts.sum():
        return None
    if (twins := counts.sum() - len(singles)) and outcome not in tables[0]:
        log.warn(
            "errors",
            f"The fits' rows were paired by their values, but {counted(twins)} cannot be told apart "
            "by those. Any that are paired wrongly make the standard errors too large.",
            'Give both fits the column that names each person, as in id="person".',
        )
    pairs = matched(*map(_row_keys, tables))
    for name in tables[0].columns if tables[0].shape[1] > 1 else ():
        left = [
            np.setdiff1d(np.arange(len(t)), used) for t, used in zip(tables, pairs, strict=True)
        ]
        keys = [_row_keys(t.iloc[i].drop(columns=name)) for t, i in zip(tables, left, strict=True)]
        further = matched(*keys)
        if min(keys[0].nunique(), len(further[0])) > _MOST * min(map(len, left)) >= _FEWEST_EDITED:
            first, second = left[0][further[0]], left[1][further[1]]
            pairs = np.append(pairs[0], first), np.append(pairs[1], second)
    return pairs


def _equally_rounded(tables: _Tables) -> _Tables:
    """Each variable to the decimals of the sample that has fewer, and to single precision."""

    def decimals(column: pd.Series) -> int:
        first = column.head(_GLANCE)
        return next((d for d in range(_DECIMALS) if first.round(d).equals(first)), _DECIMALS)

    places = {name: min(decimals(table[name]) for table in tables) for name in tables[0]}
    return [table.round(places).astype(np.float32) + 0.0 for table in tables]


def _too_alike(tables: _Tables) -> bool:
    """Whether some continuous variable has, up to its units, a distribution that is closer in the two
    samples than sampling would leave it. This needs no line-up of the rows."""
    rounded, sizes = _equally_rounded(tables), np.array([len(table) for table in tables])
    for name in tables[0]:
        distinct = np.array([table[name].nunique() for table in tables])
        if distinct.min() < 2 or all(distinct <= np.maximum(sizes / 2, _FEWEST)):
            continue
        for version in (tables, rounded):
            both = [np.sort(_standardised(t[name].dropna().to_numpy(float))) for t in version]
            points = np.concatenate(both) + 10.0**-_DECIMALS
            first, second = (np.searchsorted(each, points) / len(each) for each in both)
            if sizes.prod() / sizes.sum() * np.mean((first - second) ** 2) < _TOO_CLOSE:
                return True
    return False


def of_a_changed_copy(frame: pd.DataFrame, other: pd.DataFrame, roles: Roles) -> Ints | None:
    """If `other` is `frame` with some columns changed, each row's place in `frame`, or -1."""
    shared, outcome, inputs = _shared_columns(frame, other, roles)
    # Any two frames may share an index, so the rows must also agree in the outcome or, if `other`
    # has none or a blank one, in the treatment or some covariate.
    for places in _line_ups(frame, other):
        if any(_agree(_codes(frame, other, name), places) for name in outcome or inputs):
            return places
    if not (outcome and _FEWEST <= len(other) <= len(frame)):
        return None
    numbers = [name for name in shared if frames.column(frame, name).dtype.kind in "fiub"]
    columns = (_codes(frame, other, name) for name in dict.fromkeys(outcome + inputs + numbers))
    return _reordered(columns, len(frame), len(other))


def may_be_a_copy(frame: pd.DataFrame, other: pd.DataFrame, roles: Roles) -> bool:
    _, outcome, inputs = _shared_columns(frame, other, roles)
    columns = [
        {name: conversion.plain(frames.column(table, name)) for name in outcome + inputs}
        for table in (frame, other)
    ]
    numeric = [name for name in columns[0] if all(c[name].dtype.kind in "fiu" for c in columns)]
    return _too_alike([pd.DataFrame({n: each[n] + 0.0 for n in numeric}) for each in columns])


def _shared_columns(
    frame: pd.DataFrame, other: pd.DataFrame, roles: Roles
) -> tuple[list[str], list[str], list[str]]:
    """All that both have; those of the outcome, unless blank; and those of the treatment and controls."""
    labels = frames.names(frame), frames.names(other)
    shared = [name for name in labels[0] if all(each.count(name) == 1 for each in labels)]
    of_outcome = [name for name in shared if name in roles.outcome.names]
    read = [roles.treatment, *(factor for term in roles.controls for factor in term)]
    inputs = [name for name in shared if any(name in factor.names for factor in read)]
    return shared, [n for n in of_outcome if frames.column(other, n).nunique() > 1], inputs


def _codes(frame: pd.DataFrame, other: pd.DataFrame, name: str) -> tuple[Ints, Ints]:
    """The column in both frames, with one number for each distinct value. Digits that a trip
    through a file may change are ignored."""
    parts = [conversion.plain(frames.column(each, name)).to_numpy() for each in (frame, other)]
    numeric = all(part.dtype.kind in "fiub" for part in parts)
    values = np.concatenate(parts, dtype=np.float32 if numeric else object, casting="unsafe")
    codes = pd.factorize(values)[0] + 1
    return codes[: len(frame)], codes[len(frame) :]


def _line_ups(frame: pd.DataFrame, other: pd.DataFrame) -> Iterator[Ints]:
    """By the index, and by position."""
    labelled = frame.index.is_unique and other.index.is_unique
    if labelled and frame.index.nlevels == other.index.nlevels:
        yield frame.index.get_indexer(other.index)
    if len(frame) == len(other):
        yield np.arange(len(frame))


def _agree(codes: tuple[Ints, Ints], places: Ints) -> bool:
    """Whether two columns are all but equal, and the sequence of their values is too improbable, as a
    Markov chain, for chance, sorting or a repeating pattern to have made them so."""
    one, other = codes[0][places[places >= 0]], codes[1][places >= 0]
    if len(one) < 2:
        return False
    counts = np.bincount(one)[one]
    if np.mean(one != other) > (1 - _MOST) * (1 - counts.mean() / len(one)):
        return False
    steps = distinct_rows(one[:-1], one[1:])[0]
    of_each = np.where(counts[:-1] > 1, np.bincount(steps)[steps] / counts[:-1], 1 / len(one))
    return bool(np.log(of_each).sum() < min(np.log(_BY_CHANCE), -_UNSORTED * len(one)))


def _reordered(columns: Iterator[tuple[Ints, Ints]], size: int, count: int) -> Ints | None:
    """For a copy of `count` of the `size` rows that lost its order. Rows are matched on the outcome,
    which comes first, and on each further column that leaves every row a match of its own. Most must
    be like no other."""
    keys, distinct = np.zeros(size + count, dtype=np.int64), 0.0
    for place, column in enumerate(columns):
        finer = distinct_rows(keys, np.concatenate(column))[0]
        held, sought = (np.bincount(part, minlength=len(finer)) for part in np.split(finer, [size]))
        if (sought <= held).all():
            keys, distinct = finer, np.mean(held[finer[size:]] == 1)
        elif not place:
            return None
        if distinct == 1:
            break
    if distinct < _MOST:
        return None
    originals, copies = matched(pd.Index(keys[:size]), pd.Index(keys[size:]))
    return np.asarray(originals[np.argsort(copies)])
