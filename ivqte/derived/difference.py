"""One fit's effect less another's, with the covariance of the rows and clusters that they share.

With V_a and V_b the fits' own covariances, the difference would have V_a + V_b if they were
independent. Otherwise their influence functions are stacked, with b's negated, and summed within the
units that they share. That says by what ratio dependence changes each error. Applying the ratio to
V_a + V_b keeps each fit's own correction for small samples, or its resampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ivqte.base.findings import Log, logged, quoted
from ivqte.derived.sides import difference_of
from ivqte.design import identity
from ivqte.design.recognition import Pairs
from ivqte.errors import IvqteError, counted, listing, quantiles_named
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record.record import COMPARISON, Record, Rows, Sample
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

_IDENTICAL = 1e-16  # of the variance; if dependence leaves less, it is only rounding


@dataclass(frozen=True)
class Side:
    """The estimates of one fit that are compared."""

    record: Record
    quantiles: Ints  # their places among the fit's; for a mean, zeros
    terms: Ints

    @property
    def positions(self) -> Ints:
        return np.asarray(self.quantiles[:, None] * len(self.record.terms) + self.terms).ravel()

    @property
    def rows(self) -> Rows:
        return self.record.rows_for("compare()")

    @property
    def units(self) -> Units:
        return (self.rows.outcomes or self.rows.design).variance.units

    def influence(self) -> Floats:
        """Rows × estimates, with a row that stands for several scaled to count as one unit."""
        if outcomes := self.rows.outcomes:
            influence = outcomes.effect_influence(self.record.quantiles, Log())[:, self.quantiles]
        else:
            assert self.rows.influence is not None
            whole = self.rows.influence()
            width = whole.shape[1] // len(self.record.values)
            if self.terms.max() >= width:  # a covariate's, which counts as independent
                return np.zeros((len(whole), len(self.positions)))
            influence = whole[:, (self.quantiles[:, None] * width + self.terms).ravel()]
        if not self.units.ways and self.units.repeats is not None:
            influence = influence / np.sqrt(self.units.repeats)[:, None]
        return np.nan_to_num(influence)

    def discreteness(self) -> Floats | float:
        outcomes, quantiles = self.rows.outcomes, self.record.quantiles
        if outcomes is None or quantiles is None:
            return 0.0
        return np.diag(outcomes.discreteness(quantiles[self.quantiles]))


def difference(a: Record, b: Record, *, shared: bool | None) -> Record:
    with logged() as log:
        quantiles, first, second = _sides(a, b, log)
        shape = len(first.quantiles), len(first.terms)
        cov, degrees, common = _errors(first, second, _same_people(a, b, shared, log), log)
        if (missing := np.isnan(np.diag(cov)).reshape(shape)[:, 0]).any():
            at = "" if quantiles is None else f" at {quantiles_named(quantiles[missing])}"
            log.warn(
                "mass_point",
                f"One fit has no standard error{at}, as on a mass point, so the difference has none.",
                'For a rounded outcome, fit both with ties="interpolate".',
            )
    log.add(*(each for each in a.findings + b.findings if each.warns and each.kind != "mass_point"))
    is_one_rule = a.inference.vcov == b.inference.vcov
    return replace(
        a,
        method=COMPARISON,
        title="Difference Between Two Effects",
        subject=difference_of(a, b),
        terms=tuple(a.terms[j] for j in first.terms),
        quantiles=quantiles,
        values=(a.values.take(first.positions) - b.values.take(second.positions)).reshape(shape),
        cov=cov,
        degrees=degrees.reshape(shape),
        band_degrees=np.minimum(a.band_degrees[first.quantiles], b.band_degrees[second.quantiles]),
        ties=None,
        link=None,
        inference=a.inference if is_one_rule else replace(a.inference, vcov="auto", draws=None),
        findings=tuple(log.findings),
        sample=_both_samples(a.sample, b.sample, common),
        encoder=None,
        first_stage=None,
        rows=None,
    )


def _sides(a: Record, b: Record, log: Log) -> tuple[Floats | None, Side, Side]:
    """The quantiles that both have, and there the treatment and the interactions that both have."""
    quantiles = b.quantiles if a.quantiles is None else a.quantiles
    if a.quantiles is not None and b.quantiles is not None:
        if not len(quantiles := np.intersect1d(a.quantiles, b.quantiles)):
            raise IvqteError("The fits have no quantile in common. Give both the same quantiles=.")
        if lost := np.setxor1d(a.quantiles, b.quantiles).tolist():
            log.note(
                "method",
                f"Only one fit has {quantiles_named(lost)}, so the difference leaves that out.",
            )
    has_arms = a.has_several_arms or b.has_several_arms
    terms = _same_arms(a, b, log) if has_arms else _same_terms(a, b, log)

    def side(fit: Record, own: Sequence[int]) -> Side:
        places = np.zeros(1 if quantiles is None else len(quantiles), int)
        if fit.quantiles is not None and quantiles is not None:
            places = np.searchsorted(fit.quantiles, quantiles)
        return Side(fit, places, np.array(own))

    return quantiles, side(a, terms[0]), side(b, terms[1])


def _same_terms(a: Record, b: Record, log: Log) -> list[list[int]]:
    """In each fit, the places of the treatment and of the interactions that both have."""
    if a.sample.interactions != b.sample.interactions:
        log.warn(
            "method",
            "The treatment has other interactions in one fit than in the other, so its coefficients "
            "do not mean the same.",
        )
    in_both = set(b.sample.interactions) & set(a.terms) & set(b.terms)
    names = [name for name in a.sample.interactions if name in in_both]
    return [[0, *map(fit.terms.index, names)] for fit in (a, b)]


def _same_arms(a: Record, b: Record, log: Log) -> list[list[int]]:
    """In each fit, the places of the arms that both compare with the same base."""
    first, second = a.compared_arms, b.compared_arms
    if not (in_both := [arms for arms in first if arms in second]):
        raise IvqteError(
            "The fits compare no arm with the same base arm. Give both the same base, as in "
            "C(arm, contr.treatment(level)), or keep the same two arms in each with subset=."
        )
    if lost := [arms[0] for arms in (*first, *second) if arms not in in_both]:
        log.warn(
            "method",
            f"Only one fit has the arm {quoted(listing(lost))}, so the difference leaves that out.",
        )
    return [[own[arms] for arms in in_both] for own in (first, second)]


def _same_people(a: Record, b: Record, shared: bool | None, log: Log) -> Pairs | None:
    """None if a fit lacks its rows, so that neither people nor clusters can be joined."""
    rows = [fit.rows for fit in (a, b) if fit.rows and (fit.rows.outcomes or fit.rows.influence)]
    if len(rows) == 2:
        return identity.in_two_fits(rows[0].design, rows[1].design, log, shared=shared)
    if shared:
        raise IvqteError(
            "One fit no longer holds its rows, so they cannot be joined. Fit it again."
        )
    if shared is None:
        remedy = "Compare fits that hold their rows, or pass shared=False."
        identity.warn_of_unknown_overlap(remedy, log)
    return None


def _errors(a: Side, b: Side, pairs: Pairs | None, log: Log) -> tuple[Floats, Floats, int]:
    """The covariance, its degrees of freedom, and the number of observations in both fits.

    Independent fits have Welch's (1947) degrees of freedom, and others the smaller of their own.
    """
    covs = [side.record.joint_cov(side.positions) for side in (a, b)]
    degrees = np.array([side.record.degrees.take(side.positions) for side in (a, b)])
    if pairs is None or (cov := _dependent(a, b, pairs, covs[0] + covs[1], log)) is None:
        log.note("errors", "The two samples are taken to be independent.")
        shares = np.nan_to_num([np.diag(c) / np.diag(covs[0] + covs[1]) for c in covs], nan=0.5)
        return covs[0] + covs[1], 1 / np.sum(shares**2 / degrees, axis=0), 0
    common = round(len(pairs[0]) * a.record.sample.size / a.rows.design.size)
    what = counted(common, "observation") if common else "clusters"
    log.note("errors", f"The standard errors allow for the {what} that the fits share.")
    return cov, degrees.min(axis=0), common


def correlation_between(a: Side, b: Side, log: Log, *, shared: bool | None) -> Floats:
    """Of a's estimates with b's."""
    pairs = _same_people(a.record, b.record, shared, log)
    if pairs is None or (joined := _joined(a, b, pairs, log)) is None:
        return np.zeros((len(a.positions), len(b.positions)))
    first, second, joint, _ = joined
    cov = Variance(joint).unadjusted(block_diag(first, second))
    errors = np.sqrt(np.diag(cov))
    return np.asarray((cov / np.outer(errors, errors))[: first.shape[1], first.shape[1] :])


def _joined(a: Side, b: Side, pairs: Pairs, log: Log) -> tuple[Floats, Floats, Units, Pairs] | None:
    """The two influence functions, the units of their rows one above the other, and the rows that are the
    same. None if the fits share no unit."""
    first, second = a.influence(), b.influence()
    designs, sizes = (a.rows.design, b.rows.design), (len(first), len(second))
    if identity.clusters_unrelated(designs, pairs):
        log.warn(
            "errors",
            "The fits are clustered on different variables, so it cannot be told whether they "
            "share clusters. If they do, the standard errors are wrong.",
            "Give both the same cluster=.",
        )
    pairs = _with_targets(a, b, pairs, sizes, log)
    joint = identity.joint_units((a.units, b.units), sizes, designs, pairs)
    if not any(np.isin(way[: sizes[0]], way[sizes[0] :]).any() for way in joint.ways):
        return None
    if 2 * joint.counts[0] < min((*a.units.counts, sizes[0])[0], (*b.units.counts, sizes[1])[0]):
        raise IvqteError(
            "The two fits' clusters cut across each other. Give both the same cluster=."
        )
    return first, second, joint, pairs


def _dependent(a: Side, b: Side, pairs: Pairs, independent: Floats, log: Log) -> Floats | None:
    """The module's covariance, or None if the fits share no unit."""
    if (joined := _joined(a, b, pairs, log)) is None:
        return None
    first, second, joint, pairs = joined
    apart = Variance(Units(a.units.ways)).unadjusted(first)
    apart += Variance(Units(b.units.ways)).unadjusted(second)
    ratios = np.sqrt(np.diag(independent) / np.diag(apart))
    cov = Variance(joint).unadjusted(np.vstack([first, -second])) * np.outer(ratios, ratios)
    left = np.nanmax(np.diag(cov) / np.diag(independent), initial=0.0)
    if left < _IDENTICAL and np.isfinite(cov).any():
        raise IvqteError(
            "The two fits are the same but for a constant, so there is nothing to compare."
        )
    # Two fits that differ little still move from row to row on their own.
    return np.asarray(cov + (a.discreteness() + b.discreteness()) / 2 if len(pairs[0]) else cov)


def _with_targets(a: Side, b: Side, pairs: Pairs, sizes: tuple[int, int], log: Log) -> Pairs:
    """The rows of an independent counterfactual sample follow those of the data. They are paired too
    if the two fits have the same such sample."""
    designs = a.rows.design, b.rows.design
    new = [np.arange(design.size, size) for design, size in zip(designs, sizes, strict=True)]
    if not all(map(len, new)):
        return pairs
    first, second = (d.counterfactual.covariates.by_name for d in designs if d.counterfactual)
    equal = [np.array_equal(first[name], second[name]) for name in first if name in second]
    if len(new[0]) == len(new[1]) and equal and all(equal):
        return np.append(pairs[0], new[0]), np.append(pairs[1], new[1])
    log.warn(
        "errors",
        "The two counterfactual samples differ, or lost different rows, and are taken to be "
        "independent. If they share rows, the standard errors are too large.",
    )
    return pairs


def _both_samples(a: Sample, b: Sample, common: int) -> Sample:
    outcomes = dict.fromkeys(sample.roles.outcome.text for sample in (a, b))
    further = () if a.cluster_names == b.cluster_names else b.cluster_names
    return replace(
        a,
        roles=replace(a.roles, outcome=Factor(" less ".join(outcomes), True)),
        size=a.size + b.size - common,
        clusters=(),
        cluster_names=a.cluster_names + further,
        titles=b.titles | a.titles,
        group=a.group if a.group == b.group else (),
    )
