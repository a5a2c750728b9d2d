"""Which rows of two samples are the same person.

Their errors are then dependent, so a difference between two fits, or between a counterfactual and
the status quo, must pair them. There is one rule. If `id=` names the people in both samples, equal
ids are the same person and no others are. Otherwise `recognition` works it out from the index and
the values. Where that cannot tell, the samples count as independent, and a warning says so.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from ivqte.base.findings import Log
from ivqte.design import recognition
from ivqte.design.data import Design
from ivqte.design.origin import person_keys
from ivqte.design.recognition import NOBODY, Pairs
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, counted
from ivqte.files import conversion, frames
from ivqte.numerics.arrays import Ints
from ivqte.variance.units import Units


def in_two_fits(first: Design, second: Design, log: Log, *, shared: bool | None) -> Pairs:
    """`shared` is the user's word on whether equal labels of the index are the same row."""
    if shared is False:
        return NOBODY
    ids = [design.origin.ids if design.origin else None for design in (first, second)]
    if ids[0] is not None and ids[1] is not None:
        pairs = recognition.matched(pd.Index(ids[0]), pd.Index(ids[1]))
        by_values = recognition.of_two_fits(first, second, Log()) or NOBODY
        _check_ids(len(pairs[0]), len(by_values[0]), "shared=False", log)
        return pairs
    if shared and (labelled := recognition.by_label(first, second)) is not None:
        return labelled
    if shared:
        raise IvqteError(
            "The index repeats its labels, so it does not say which rows are the same. Give both "
            "fits id=, or give the data a unique index, with reset_index(), before you take subsets."
        )
    if (recognised := recognition.of_two_fits(first, second, log)) is not None:
        return recognised
    warn_of_unknown_overlap(
        'Give both fits the column that names each person, as in id="person", or pass shared=False '
        "if no row is in both.",
        log,
    )
    return NOBODY


def _check_ids(by_ids: int, recognised: int, if_apart: str, log: Log) -> None:
    """Ids that are coded differently in the two samples match nobody, or a few by chance."""
    if 2 * by_ids < recognised:
        log.warn(
            "errors",
            f"The two samples have {counted(by_ids, 'id')} in common, and only those are paired. But "
            f"{counted(recognised)} look the same in both, so the standard errors may be wrong.",
            f"Code the ids alike and list their columns in the same order, or pass {if_apart}.",
        )


def warn_of_unknown_overlap(remedy: str, log: Log) -> None:
    log.warn(
        "errors",
        "It cannot be told whether the two fits share rows. They are taken to be independent, "
        "and if they are not, the standard errors are wrong.",
        remedy,
    )


def in_counterfactual(
    frame: pd.DataFrame, other: pd.DataFrame, design: Design, by_ids: Ints | None, log: Log
) -> Ints | None:
    """If `other` holds people of `frame`, each one's place there, or -1. `by_ids` is what id= says."""
    places = recognition.of_a_changed_copy(frame, other, design.roles)
    if by_ids is not None:
        recognised = 0 if places is None else int(np.sum(places >= 0))
        _check_ids(int(np.sum(by_ids >= 0)), recognised, "cluster=(None, None)", log)
        return by_ids
    if places is None and recognition.may_be_a_copy(frame, other, design.roles):
        log.warn(
            "errors",
            "The counterfactual rows look like the data's own, but it cannot be told which is which. "
            "They are taken to be independent, and if they are not, the standard errors are wrong.",
            'Pass the column that names each person in both, as in id="person". If they are other '
            "people, confirm that with cluster=(None, None).",
        )
    return places


def in_their_order(
    frame: pd.DataFrame, changed: pd.DataFrame, design: Design, sampling: Sampling
) -> pd.DataFrame:
    """What a function made of `frame`, row for row. It may have sorted them, and reset the index."""
    places = by_id(frame, np.arange(len(frame)), changed, sampling)
    if places is None or places.min() < 0:
        places = recognition.of_a_changed_copy(frame, changed, design.roles)
    if places is None or not np.array_equal(np.sort(places), np.arange(len(frame))):
        return changed
    return changed.iloc[np.argsort(places)]


def by_id(frame: pd.DataFrame, used: Ints, other: pd.DataFrame, sampling: Sampling) -> Ints | None:
    """The place in `frame` of each person in `other`, or -1. An id can recur outside the `used`
    rows, as in another wave of a panel, so those come first. None says that `other` has no ids."""
    parts = sampling.id_parts(frame)
    if not (parts and all(isinstance(part, str) and frames.has(other, part) for part in parts)):
        return None

    def named(table: pd.DataFrame, rows: Ints) -> pd.Series:
        columns = sampling.ids(table)
        rows = rows[~np.any([conversion.is_missing(column)[rows] for column in columns], axis=0)]
        return pd.Series(rows, person_keys([column.iloc[rows] for column in columns]))

    known = named(frame, np.append(used, np.arange(len(frame))))
    sought, places = named(other, np.arange(len(other))), np.full(len(other), -1)
    places[sought] = known[~known.index.duplicated()].reindex(sought.index, fill_value=-1)
    return places


def clusters_unrelated(designs: tuple[Design, Design], pairs: Pairs) -> bool:
    """Whether both are clustered, and neither a name, their ids nor a shared row says how alike."""
    first, second = map(_cluster_keys, designs)
    if len(pairs[0]) or not (first and second) or first.keys() == second.keys():
        return False
    ids = [set(next(iter(keys.values())).tolist()) for keys in (first, second)]
    return 2 * len(ids[0] & ids[1]) <= len(ids[0] | ids[1])


def joint_units(
    units: tuple[Units, Units], sizes: tuple[int, int], designs: tuple[Design, Design], pairs: Pairs
) -> Units:
    """What was sampled independently among both fits' rows, one fit's after the other's. Two rows
    are in one unit if they are one person or lie in one cluster, or a chain of those joins them."""
    from scipy.sparse.csgraph import connected_components

    keys, counts = [_cluster_keys(design) for design in designs], [len(u.ways) for u in units]
    if max(counts) == 2 and (min(counts) < 2 or keys[0].keys() != keys[1].keys()):
        raise IvqteError(
            "Only one fit has these two ways of clustering. Give both the same cluster=."
        )
    ways = []
    for name in list(keys[0])[: max(counts)] or [""]:
        first, second = (_way(*each, name) for each in zip(units, keys, sizes, strict=True))
        second, links = second + first.max() + 1, [pairs]
        if all(keys):
            ids = keys[0][name], keys[1].get(name, next(iter(keys[1].values())))
            rows = pairs[0] < len(ids[0])  # and not of a counterfactual's second sample
            if name in keys[1] or np.array_equal(ids[0][pairs[0][rows]], ids[1][pairs[1][rows]]):
                links.append(np.intersect1d(ids[0], ids[1], return_indices=True)[1:])
        one, other = map(np.concatenate, zip(*links, strict=True))
        edges = np.ones(len(one)), (first[one], second[other])
        _, parts = connected_components(sparse.coo_array(edges, (second.max() + 1,) * 2), False)
        ways.append(parts[np.append(first, second)].astype(np.int64))
    return Units(tuple(ways))


def _cluster_keys(design: Design) -> dict[str, Ints]:
    return design.origin.clusters if design.origin else {}


def _way(units: Units, keys: dict[str, Ints], size: int, name: str) -> Ints:
    """Each row's unit in the way of clustering that is so named, or in the only one."""
    if not units.ways:
        return np.arange(size)
    return units.ways[list(keys).index(name) if units.ways[1:] else 0]
