"""One fit's effect less another's, with the covariance of the rows and clusters that they share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivqte.base import arguments, guesses
from ivqte.base.findings import Log, logged
from ivqte.design import sharing
from ivqte.design.sharing import Pairs
from ivqte.errors import IvqteError, counted, listing
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record.record import COMPARISON, DECOMPOSITION, Record
from ivqte.results.result import Result
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

_SAY_WHICH = (
    "Pass shared=False if no row is in both. Otherwise fit both on one frame, with subset= or by=, "
    "or pass shared=True if equal labels of the index are the same row."
)


def compare(a: Result, b: Result, *, shared: bool | None = None, **unknown: Any) -> Result:
    """The effect in `a` less that in `b`, as a result with its own `tidy`, `band`, `test` and `plot`.

    The fits may be of two groups, outcomes, methods or specifications. Their samples may be apart,
    overlap or be the same, and so may their clusters. A mean is compared with each quantile.

    Parameters
    ----------
    shared
        Whether rows with the same label of the index are the same row. By default that is worked
        out from the index and the variables, with a warning if it cannot be.

    Examples
    --------
    >>> fits = ivate("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"), by="marr")
    >>> compare(fits[1], fits[0]).tidy().term.tolist()
    ['p401k']
    """
    guesses.refuse_keywords(compare, unknown)
    for each in (a, b):
        if not isinstance(each, Result) or each.method in (COMPARISON, DECOMPOSITION):
            raise IvqteError(
                "compare() takes two results of ivqte() or ivate(). From several fits, pick two, as "
                "in compare(fits[1], fits[0])."
            )
    shared = None if shared is None else arguments.flag("shared", shared)
    with logged() as log:
        record = _difference(a._record, b._record, shared, log)
    doubts = (
        each for fit in (a, b) for each in fit.findings if each.warns and each.kind != "mass_point"
    )
    return Result(replace(record, findings=tuple(dict.fromkeys([*log.findings, *doubts]))))


@dataclass(frozen=True)
class _Side:
    record: Record
    rows: Ints  # of its estimates, one for each quantile that is compared
    terms: Ints

    @property
    def positions(self) -> Ints:
        return np.asarray(self.rows[:, None] * len(self.record.terms) + self.terms).ravel()

    @property
    def units(self) -> Units:
        rows = self.record.rows_for("compare()")
        return (rows.outcomes or rows.design).variance.units

    def influence(self) -> Floats:
        rows, units = self.record.rows_for("compare()"), self.units
        if rows.outcomes is not None:
            found = rows.outcomes.effect_influence(self.record.quantiles, Log())[:, self.rows]
        else:
            assert rows.influence is not None
            whole = rows.influence()
            width = whole.shape[1] // len(self.record.values)
            found = whole[:, (self.rows[:, None] * width + self.terms).ravel()]
        return (
            found
            if units.ways or units.repeats is None
            else found / np.sqrt(units.repeats)[:, None]
        )


def _sides(a: Record, b: Record, log: Log) -> tuple[Floats | None, _Side, _Side]:
    quantiles = b.quantiles if a.quantiles is None else a.quantiles
    if a.quantiles is not None and b.quantiles is not None:
        quantiles = np.intersect1d(a.quantiles, b.quantiles)
        if not len(quantiles):
            raise IvqteError("The fits have no quantile in common. Give both the same quantiles=.")
        if len(lost := np.setxor1d(a.quantiles, b.quantiles)):
            log.note(
                "method", f"Quantile {listing(lost.tolist())} is in one fit only, and is left out."
            )
    count = 1 if quantiles is None else len(quantiles)
    names = [
        n
        for n in a.sample.interactions
        if n in b.sample.interactions and n in a.terms and n in b.terms
    ]
    if a.sample.interactions != b.sample.interactions:
        log.warn(
            "method",
            "The treatment has other interactions in one fit than in the other, so its coefficients "
            "do not mean the same.",
        )
    first, second = (
        _Side(
            own,
            np.zeros(count, int)
            if own.quantiles is None
            else np.searchsorted(own.quantiles, quantiles),  # type: ignore[arg-type]
            np.array([0, *map(own.terms.index, names)]),
        )
        for own in (a, b)
    )
    return quantiles, first, second


def _pairs(a: Record, b: Record, shared: bool | None, log: Log) -> Pairs | None:
    """None if the fits are to be taken as independent."""
    whole = [own.rows for own in (a, b) if own.rows and (own.rows.outcomes or own.rows.influence)]
    found = None
    if len(whole) == 2:
        finder = sharing.by_label if shared else sharing.shared_rows
        found = sharing.NONE if shared is False else finder(whole[0].design, whole[1].design)
    if found is None and shared and len(whole) == 2:
        raise IvqteError(
            "The index repeats its labels, so it does not say which rows are the same. "
            "Give the data a unique one, with reset_index(), before you take subsets."
        )
    if found is None and shared:
        raise IvqteError(
            "One fit no longer holds its rows, so they cannot be joined. Fit it again."
        )
    if found is None and shared is None:
        log.warn(
            "errors",
            "It cannot be told whether the two fits share rows. They are taken to be independent, "
            "and if they are not, the standard errors are wrong.",
            _SAY_WHICH
            if len(whole) == 2
            else "Compare fits that hold their rows, or pass shared=False.",
        )
    return sharing.NONE if found is None and len(whole) == 2 else found


def _with_targets(a: Record, b: Record, pairs: Pairs, sizes: list[int], log: Log) -> Pairs:
    """The rows of an independent counterfactual sample follow those of the data."""
    designs = [own.rows_for("compare()").design for own in (a, b)]
    new = [np.arange(design.size, size) for design, size in zip(designs, sizes, strict=True)]
    if not all(map(len, new)):
        return pairs
    first, second = (d.counterfactual.covariates for d in designs if d.counterfactual)
    common = [
        (first.values[:, j], second.values[:, second.names.index(n)])
        for j, n in enumerate(first.names)
        if n in second.names
    ]
    if len(new[0]) == len(new[1]) and common and all(np.array_equal(*each) for each in common):
        return np.append(pairs[0], new[0]), np.append(pairs[1], new[1])
    log.warn(
        "errors",
        "The two counterfactual samples differ, or lost different rows, and are taken to be "
        "independent. If they share rows, the standard errors are too large.",
    )
    return pairs


def _joined(
    sides: tuple[_Side, _Side], pairs: Pairs, apart: Floats, log: Log
) -> tuple[Floats, bool]:
    """The covariance, and whether anything is shared. `apart` is what it would be otherwise.

    The influence functions give the share of that which is left, so each fit's own correction for
    small samples, or its resampling, carries over.
    """
    (a, b), both = (
        (side.record for side in sides),
        [np.nan_to_num(side.influence()) for side in sides],
    )
    units, designs = (
        (sides[0].units, sides[1].units),
        (a.rows_for("").design, b.rows_for("").design),
    )
    if sharing.clusters_unrelated(designs, pairs):
        log.warn(
            "errors",
            "The fits are clustered on different variables, so it cannot be told whether they "
            "share clusters. If they do, the standard errors are wrong.",
            "Give both the same cluster=.",
        )
    pairs = _with_targets(a, b, pairs, list(map(len, both)), log)
    ways = sharing.joint_ways(units, (len(both[0]), len(both[1])), designs, pairs)
    if not any(np.isin(way[: len(both[0])], way[len(both[0]) :]).any() for way in ways):
        return apart, False
    if 2 * (ways[0].max() + 1) < min(
        own.counts[0] if own.ways else len(each) for own, each in zip(units, both, strict=True)
    ):
        raise IvqteError(
            "The two fits' clusters cut across each other. Give both the same cluster=."
        )
    alone = sum(
        np.diag(Variance(Units(own.ways)).unadjusted(each))
        for each, own in zip(both, units, strict=True)
    )
    cov, ratios = (
        Variance(Units(ways)).unadjusted(np.vstack([both[0], -both[1]])),
        np.sqrt(np.diag(apart) / alone),
    )
    cov *= np.outer(ratios, ratios)
    if np.nanmax(np.diag(cov) / np.diag(apart), initial=0.0) < 1e-16 and np.isfinite(cov).any():
        raise IvqteError(
            "The two fits are the same but for a constant, so there is nothing to compare."
        )
    if len(pairs[0]):  # two fits that differ little still move from row to row on their own
        for side in sides:
            outcomes, quantiles = side.record.rows_for("").outcomes, side.record.quantiles
            if outcomes is not None and quantiles is not None:
                cov += np.diag(outcomes.graininess(quantiles[side.rows])) / 2
    return cov, True


def _difference(a: Record, b: Record, shared: bool | None, log: Log) -> Record:
    quantiles, *sides = _sides(a, b, log)
    covs = [side.record.joint_cov(side.positions) for side in sides]
    degrees = np.array([side.record.degrees.ravel()[side.positions] for side in sides])
    cov, linked, pairs = covs[0] + covs[1], False, _pairs(a, b, shared, log)
    if pairs is not None:
        cov, linked = _joined((sides[0], sides[1]), pairs, cov, log)
    shares = np.nan_to_num([np.diag(each) / np.diag(covs[0] + covs[1]) for each in covs], nan=0.5)
    degrees = degrees.min(axis=0) if linked else 1 / np.sum(shares**2 / degrees, axis=0)  # Welch's
    first, second = (
        side.record.values.ravel()[side.positions].reshape(len(side.rows), -1) for side in sides
    )
    if (missing := np.isnan(np.diag(cov)).reshape(first.shape)[:, 0]).any():
        where = "" if quantiles is None else f" at quantile {listing(quantiles[missing].tolist())}"
        log.warn(
            "mass_point",
            f"One fit has no standard error{where}, as on a mass point, so the difference has none.",
            'For a rounded outcome, fit both with ties="interpolate".',
        )
    common = 0 if pairs is None else len(pairs[0])
    common = round(common * a.sample.size / a.rows.design.size) if a.rows else 0
    if linked:
        what = counted(common, "observation") if common else "clusters"
        log.note("errors", f"The standard errors allow for the {what} that the fits share.")
    else:
        log.note("errors", "The two samples are taken to be independent.")
    outcomes = dict.fromkeys(own.sample.roles.outcome.text for own in (a, b))
    roles = replace(a.sample.roles, outcome=Factor(" less ".join(outcomes), True))
    subjects = dict.fromkeys(own.subject[0].lower() + own.subject[1:] for own in (a, b))
    if a.terms[0] != b.terms[0]:
        log.note(
            "method",
            f"The first fit's treatment is {a.terms[0]}, and the second's is {b.terms[0]}.",
        )
    same = a.sample.cluster_names == b.sample.cluster_names
    return replace(
        a,
        method=COMPARISON,
        title="Difference Between Two Effects",
        subject=f"The first fit less the second: {', less '.join(subjects)}",
        terms=tuple(a.terms[j] for j in sides[0].terms),
        quantiles=quantiles,
        values=first - second,
        cov=cov,
        degrees=degrees.reshape(first.shape),
        band_degrees=np.minimum(*(side.record.band_degrees[side.rows] for side in sides)),
        ties=None,
        link=None,
        inference=a.inference
        if a.inference.vcov == b.inference.vcov
        else replace(a.inference, vcov="auto", draws=None),
        sample=replace(
            a.sample,
            roles=roles,
            size=a.sample.size + b.sample.size - common,
            clusters=(),
            cluster_names=a.sample.cluster_names
            if same
            else (*a.sample.cluster_names, *b.sample.cluster_names),
            titles=b.sample.titles | a.sample.titles,
        ),
        encoder=None,
        first_stage=None,
        rows=None,
    )
