"""Which rows of two designs are the same people, and which depend on each other."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ivqte.design.data import Design
from ivqte.design.units import Units
from ivqte.errors import IvqteError
from ivqte.formula.terms import BASIS
from ivqte.numerics.arrays import Floats, Ints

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
    if first.origin is None or second.origin is None:
        return None
    return _paired(first.origin.index.to_flat_index(), second.origin.index.to_flat_index())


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
        alike = [
            np.corrcoef(*pair)[0, 1] > _ALIKE
            for pair in matched
            if np.ptp(pair[0]) and np.ptp(pair[1])
        ]
        if all(alike) and (alike or (names and all(np.array_equal(*pair) for pair in matched))):
            return labelled
        if any(alike):
            return None
    if not names:
        return None if collide else NONE
    keys = [
        pd.Index(
            pd.util.hash_pandas_object(pd.DataFrame({n: each[n] + 0.0 for n in names}), index=False)
        )
        for each in (own, other)
    ]
    fewer, more = sorted(keys, key=len)
    counts = fewer.value_counts()
    # How often a row that is alone of its kind would recur by chance (Good and Turing).
    single = counts.index[counts == 1]
    chance = 2 * np.sum(counts == 2) / max(len(single), 1) * len(more) / len(fewer)
    distinct = len(single) > len(fewer) / 2 and chance < _RECOGNISABLE
    if distinct and single.isin(more).mean() <= 2 * chance + _RARE:
        return NONE
    if distinct and len(single) > (1 - 5 * _RARE) * len(fewer):
        return _paired(keys[0], keys[1])
    return None if collide else NONE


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
        if all(name in each for each in keys):
            links.append(np.intersect1d(keys[0][name], keys[1][name], return_indices=True)[1:])
        one, other = map(np.concatenate, zip(*links, strict=True))
        graph = sparse.coo_array(
            (np.ones(len(one)), (first[one], second[other])), (second.max() + 1,) * 2
        )
        ways.append(connected_components(graph, directed=False)[1][np.append(first, second)])
    return tuple(way.astype(np.int64) for way in ways)
