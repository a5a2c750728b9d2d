"""Count the rows and clusters on which an estimate really rests.

Too few are a reason to warn. `too_few` also opens the gates of the correction for small samples.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import counted, listing, quantiles_named
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Floats, Ints, effective_rows, is_binary
from ivqte.variance.rules import Rule
from ivqte.variance.units import Units

FEW_CLUSTERS = 30  # the usual rule of thumb for cluster-robust errors
_FEW_IN_AN_ARM = 10  # rows or clusters
_FEW_ROWS = 30  # effective ones; with fewer, weights that are half as uneven count too
_SURVEY_ROWS = 300  # effective ones, past which uneven sampling weights do no harm
_UNEVEN = 0.25  # effective rows over rows
_FEW_BEYOND = 10  # rows; with fewer beyond a quantile, its estimate is far from normal
_FEW_FOR_A_TERM = 5  # rows beyond a quantile
_RARE = 10  # rows or clusters behind a dummy
_MANY_LEVELS = 10  # a factor with so many is there to be controlled for

_USE_AUTO = 'Use vcov="auto", which allows for that.'
_QUOTE = (
    "Quote conf_int(), and not the estimate ± 2 standard errors. The bootstrap would be too short."
)


@dataclass(frozen=True)
class Arm:
    name: str
    rows: int
    effective: float
    clusters: tuple[float, ...]  # the effective number in each way


def arms(design: Design, loadings: Floats) -> list[Arm]:
    """Kish's counts under the estimate's own weights. A continuous treatment has one arm."""
    assignment, units = design.assignment, design.units
    groups = {"": np.ones(design.size, dtype=bool)}
    if design.has_several_arms:
        labelled = enumerate(design.arm_labels)
        groups = {f" in the arm {label}": design.arm_ids == arm for arm, label in labelled}
    elif is_binary(assignment) and (not design.instruments or len(design.instruments.names) == 1):
        groups = {f" with {design.assignment_name} = {z}": assignment == z for z in (0, 1)}
    out = []
    for name, rows in groups.items():
        sizes = np.abs(loadings)
        sizes *= rows
        clusters = tuple(effective_rows(np.bincount(way, sizes)) for way in units.ways)
        out.append(Arm(name, units.count(rows), units.effective(sizes), clusters))
    return out


def _few_clusters(units: Units, arms: list[Arm]) -> str | None:
    """The start of a sentence, if there are few."""
    if not units.ways:
        return None
    count, name = min(((min(arm.clusters), arm.name) for arm in arms), default=(np.inf, ""))
    if units.counts[0] < FEW_CLUSTERS:
        of_arm = f", and those{name} count as {count:.1f}" if count < _FEW_IN_AN_ARM / 2 else ""
        return f"There are few clusters in the data ({units.counts[0]}{of_arm})"
    if count < _FEW_IN_AN_ARM:
        return f"There are few clusters{name} (effectively {count:.1f})"
    return None


def check_clusters(units: Units, log: Log) -> None:
    """For a call that has no `vcov`."""
    if text := _few_clusters(units, []):
        log.warn(
            "few_units",
            f"{text}, so the test statistics are approximate.",
            "Cluster on a finer variable, if the assignment allows.",
        )


def too_few(design: Design, arms: list[Arm], *, material: bool = False) -> str | None:
    """The start of a sentence, if there are few clusters or few rows, or if the weights are uneven.
    `material` says that the usual interval is too short."""
    if text := _few_clusters(design.units, arms):
        return text
    arm = min(arms, key=lambda arm: arm.effective)
    if arm.rows < _FEW_IN_AN_ARM:
        return f"There are few rows{arm.name} ({arm.rows})"
    is_small_survey = design.weighted and arm.effective < _SURVEY_ROWS
    least = 2 * _UNEVEN if material and arm.effective < _FEW_ROWS else _UNEVEN
    if (material or is_small_survey) and arm.effective / arm.rows < least:
        return f"The weights are uneven: the {arm.rows:,} rows{arm.name} count as {arm.effective:,.0f} effective rows"
    return None


def check_units(design: Design, arms: list[Arm], *, material: bool, rule: Rule, log: Log) -> None:
    text = too_few(design, arms, material=material)
    if text and rule.is_automatic:
        log.warn("few_units", f"{text}, so even the corrected intervals are approximate.", _QUOTE)
    elif text or (material and not rule.corrects):
        text = text or "Few rows or clusters carry the estimate, for the terms that are fitted"
        log.warn("few_units", f"{text}, so the intervals may be too short.", _USE_AUTO)


def check_tails(quantiles: Floats, design: Design, arms: list[Arm], terms: Ints, log: Log) -> None:
    """`terms` is zero at a quantile whose crowding has been reported."""
    tails = np.minimum(quantiles, 1 - quantiles) + 1e-12
    treated = design.more_treated
    rows = [design.units.effective(design.weights * arm) for arm in (treated, ~treated)]
    fewest = min(*rows, *(arm.effective for arm in arms))
    if (extreme := fewest * tails < _FEW_BEYOND).any():
        log.warn(
            "extreme_quantile",
            f"Too few rows lie beyond {quantiles_named(quantiles[extreme])} (effectively "
            f"under {_FEW_BEYOND} in the smaller arm), so the interval there is unreliable.",
            "Use quantiles nearer the middle.",
        )
    crowded = design.units.effective(design.weights) * tails < _FEW_FOR_A_TERM * terms
    if (crowded := crowded & ~extreme).any():
        log.warn(
            "extreme_quantile",
            f"Too few rows lie beyond {quantiles_named(quantiles[crowded])} for {terms.max()} "
            f"terms (under {_FEW_FOR_A_TERM} for each), so the intervals there are unreliable.",
            'Use fewer terms, or method="weighting".',
        )


def _thin_dummies(design: Design, matrix: Matrix, tail: float) -> Iterator[tuple[str, str]]:
    """Each dummy whose rarer value has few rows or clusters, with that count in words."""
    units = design.units
    for name, column in zip(matrix.names, matrix.values.T, strict=True):
        if design.is_absorbed(name) or not is_binary(column):
            continue
        weights = design.weights * (column if design.weights @ column < 0.5 else 1 - column)
        rows = units.effective(weights)
        clusters = min((effective_rows(np.bincount(w, weights)) for w in units.ways), default=rows)
        if rows < _RARE or rows * tail < _FEW_FOR_A_TERM:
            yield name, counted(round(rows), "row")
        elif clusters < min(_RARE, min(units.counts, default=0) / 3):
            yield name, counted(round(clusters), "cluster")


def check_dummies(design: Design, quantiles: Floats | None, log: Log) -> None:
    """A factor whose levels are mostly thin is there to be controlled for, and gets a note."""
    tail = 1.0 if quantiles is None else float(np.minimum(quantiles, 1 - quantiles).min())
    matrices = (design.interactions.observed, design.covariates)
    thin = dict(pair for matrix in matrices for pair in _thin_dummies(design, matrix, tail))
    names = (name for matrix in matrices for name in matrix.names)
    factors = {name: factor_of(name) if "[" in name else "the other dummies" for name in names}
    levels, sparse = Counter(factors.values()), Counter(factors[name] for name in thin)
    fixed = [factor for factor in sparse if _MANY_LEVELS <= levels[factor] < 2 * sparse[factor]]
    if fixed:
        log.note(
            "few_units",
            f"The levels of {listing(fixed)} are too small for their own coefficients to be read.",
        )
    if rare := [f"{name} ({count})" for name, count in thin.items() if factors[name] not in fixed]:
        few = "Few observations" if quantiles is None else "For these quantiles, few observations"
        log.warn(
            "few_units",
            f"{few} stand behind {listing(rare)}, so that term's own interval is unreliable.",
            "Merge a rare level with another, or leave its coefficient out of the table.",
        )
