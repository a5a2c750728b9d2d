"""Which rows of two designs are the same people, and which depend on each other."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.formula.terms import BASIS
from ivqte.numerics.arrays import Floats, Ints
from ivqte.variance.units import Units

Pairs: TypeAlias = tuple[Ints, Ints]  # a row's place in each design

NONE: Pairs = (np.empty(0, np.intp), np.empty(0, np.intp))
_ALIKE = 0.9  # the correlation of a variable with itself, if some values were edited
_RARE = 0.02  # of the rows
_RECOGNISABLE = 0.15  # the most that a row's values may recur by chance in another sample


def _paired(first: pd.Index, second: pd.Index) -> Pairs:
    """A label's first row goes with its first row, its second with its second."""
    codes = pd.factorize(first.append(second), use_na_sentinel=False)[0]
    keys = [
        own + len(codes) * pd.Series(own).groupby(own).cumcount().to_numpy()
        for own in np.split(codes, [len(first)])
    ]
    _, one, other = np.intersect1d(keys[0], keys[1], True, True)
    return one, other


def by_label(first: Design, second: Design) -> Pairs | None:
    """None if there are no labels, or if they repeat and so do not say which row is which."""
    if first.origin is None or second.origin is None:
        return None
    origins = first.origin, second.origin
    if origins[0].labels.equals(origins[1].labels):
        return _paired(
            *(
                pd.RangeIndex(len(o.labels)) if o.places is None else pd.Index(o.places)
                for o in origins
            )
        )
    found = _paired(*(own.index.to_flat_index() for own in origins))
    return None if len(found[0]) and not all(own.labels.is_unique for own in origins) else found


def variables(design: Design) -> dict[str, Floats]:
    """Those whose value in a row does not depend on the other rows."""
    own = design.readable()
    found = {
        design.roles.outcome.text: design.outcome,
        design.endogenous_names[0]: design.treatment,
    }
    for matrix in filter(None, (own.instruments, own.covariates)):
        found |= dict(zip(matrix.names, matrix.values.T, strict=True))
    moving = design.encoder.sample_dependent
    return {
        name: values
        for name, values in found.items()
        if not (
            BASIS.search(name)
            or re.search(r"\b(center|scale|standardize)\(", name)
            or name in moving
        )
    }


def shared_rows(first: Design, second: Design) -> Pairs | None:
    """By the index, if the variables that both have bear that out, and else by those variables.
    None says that it cannot be told."""
    own, other = variables(first), variables(second)
    names = [name for name in own if name in other]
    labelled = by_label(first, second)
    collide = labelled is None or len(labelled[0]) > 0
    if labelled is not None and collide:
        matched = [(own[name][labelled[0]], other[name][labelled[1]]) for name in names]
        varying = [pair for pair in matched if np.ptp(pair[0]) and np.ptp(pair[1])]
        alike = all(np.corrcoef(*pair)[0, 1] > _ALIKE for pair in varying)
        if names and all(np.array_equal(*pair) for pair in matched):
            return labelled
        if any(_in_step(*pair) for pair in varying):
            return labelled if alike else None
    if first.origin and second.origin:  # labels of two kinds do not show that the rows differ
        kinds = {
            (tuple(o.labels.names), o.labels.dtype.kind in "iuf")
            for o in (first.origin, second.origin)
        }
        collide |= len(kinds) > 1
    if not names:
        return None if collide else NONE
    tables = [pd.DataFrame({name: each[name] + 0.0 for name in names}) for each in (own, other)]
    if first.roles.outcome.text in names and tables[0].equals(tables[1]):
        return np.arange(first.size), np.arange(second.size)
    overlap, found = _by_values(tables)
    if overlap is False:  # unless a variable was rescaled, so that none of its values recurs
        fewer, more = sorted(tables, key=len)
        kept = [name for name in names if fewer[name].isin(more[name]).mean() > _RARE]
        if kept and (again := _by_values([each[kept] for each in tables]))[0]:
            overlap, found = again
    if overlap is None:
        return None if collide else NONE
    return found


def _in_step(first: Floats, second: Floats) -> bool:
    """Whether a row is more like its partner than like the next one, which sorting would not explain."""
    one, other = ((each - each.mean()) / each.std() for each in (first, second))
    own, shifted = np.mean((one - other) ** 2), np.mean((one[1:] - other[:-1]) ** 2)
    back = np.mean((one[:-1] - other[1:]) ** 2)
    return bool(own < min(shifted, back) * (1 - 5 / np.sqrt(len(one))))


def _keys(table: pd.DataFrame) -> pd.Index:
    return pd.Index(pd.util.hash_pandas_object(table, index=False))


def _by_values(tables: list[pd.DataFrame]) -> tuple[bool | None, Pairs | None]:
    """Whether more rows recur than chance would have, and which. Either is None if unknown."""
    keys = list(map(_keys, tables))
    fewer, more = sorted(keys, key=len)
    counts = fewer.value_counts()
    # How often a row that is alone of its kind would recur by chance (Good and Turing).
    single = counts.index[counts == 1]
    chance = 2 * np.sum(counts == 2) / max(len(single), 1) * len(more) / len(fewer)
    if not (len(single) > len(fewer) / 2 and chance < _RECOGNISABLE):
        return None, None
    if single.isin(more).mean() <= 2 * chance + _RARE:
        return False, NONE
    if len(single) <= (1 - 5 * _RARE) * len(fewer):
        return True, None
    found = _paired(keys[0], keys[1])
    for name in (
        tables[0].columns if tables[0].shape[1] > 1 else ()
    ):  # its values may have been edited
        left = [
            np.setdiff1d(np.arange(len(own)), used) for own, used in zip(tables, found, strict=True)
        ]
        rest = [
            _keys(own.iloc[rows].drop(columns=name)) for own, rows in zip(tables, left, strict=True)
        ]
        pairs = _paired(rest[0], rest[1])
        if min(rest[0].nunique(), len(pairs[0])) > _ALIKE * min(map(len, left)) >= 5:
            found = np.append(found[0], left[0][pairs[0]]), np.append(found[1], left[1][pairs[1]])
    return True, found


def clusters_unrelated(designs: tuple[Design, Design], pairs: Pairs) -> bool:
    """Whether both are clustered, and neither a name, their ids nor a shared row says how alike."""
    first, second = (design.origin.clusters if design.origin else {} for design in designs)
    if len(pairs[0]) or not (first and second) or first.keys() == second.keys():
        return False
    ids = [set(next(iter(own.values())).tolist()) for own in (first, second)]
    return 2 * len(ids[0] & ids[1]) <= len(ids[0] | ids[1])


def joint_ways(
    units: tuple[Units, Units], sizes: tuple[int, int], designs: tuple[Design, Design], pairs: Pairs
) -> tuple[Ints, ...]:
    """For both fits' rows in turn: two belong together if they are one row, or lie in one cluster."""
    from scipy.sparse.csgraph import connected_components

    keys = [design.origin.clusters if design.origin else {} for design in designs]
    counts = [len(each.ways) for each in units]
    if max(counts) == 2 and (min(counts) < 2 or keys[0].keys() != keys[1].keys()):
        raise IvqteError(
            "Only one fit has these two ways of clustering. Give both the same cluster=."
        )
    ways = []
    for name in list(keys[0])[: max(counts)] or [""]:
        first, second = (
            own.ways[list(named).index(name) if len(own.ways) == 2 else 0]
            if own.ways
            else np.arange(size)
            for own, named, size in zip(units, keys, sizes, strict=True)
        )
        second, links = second + first.max() + 1, [pairs]
        if all(keys):
            ids = keys[0][name], keys[1].get(name, next(iter(keys[1].values())))
            rows = pairs[0] < len(ids[0])  # and not of a counterfactual's second sample
            if name in keys[1] or np.array_equal(ids[0][pairs[0][rows]], ids[1][pairs[1][rows]]):
                links.append(np.intersect1d(ids[0], ids[1], return_indices=True)[1:])
        one, other = map(np.concatenate, zip(*links, strict=True))
        graph = sparse.coo_array(
            (np.ones(len(one)), (first[one], second[other])), (second.max() + 1,) * 2
        )
        ways.append(connected_components(graph, directed=False)[1][np.append(first, second)])
    return tuple(way.astype(np.int64) for way in ways)
