"""The bootstrap and the jackknife: choose rows or clusters, and refit every step."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ivqte.base.findings import Log, quoted
from ivqte.base.progress import reporting
from ivqte.base.threads import one_thread
from ivqte.base.workers import in_parallel
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Floats, Ints
from ivqte.variance.units import Units

DRAWS = 500
MOST_LEFT_OUT = 2500  # past this many refits, one Newton step stands in for each
_BATCH = 5  # refits that a worker takes at a time
_MOST_FAILED = 0.5  # of the refits; with more, those that remain are no fair sample
_REMEDY = 'Simplify the model, or use vcov="auto".'
_MOST_LOST = 0.1  # of the draws; a dummy on one or two units is missing from more

# The estimates on some rows, with NaN for each that those rows do not identify.
Estimate: TypeAlias = Callable[[Design], Floats]
_Maker: TypeAlias = Callable[[int], Design]


@dataclass(frozen=True)
class Refits:
    estimate: Estimate
    n_jobs: int
    log: Log

    def run(self, make: _Maker, count: int, noun: str) -> Floats:
        """The estimates on each of `count` designs, leaving out and counting failures."""
        batches = (range(start, min(count, start + _BATCH)) for start in range(0, count, _BATCH))
        work, title = partial(_refit, make, self.estimate), noun.split()[0].capitalize()
        refits = in_parallel(work, batches, self.n_jobs, title, count)
        failures = [refit.split(". ")[0].rstrip(".") for refit in refits if isinstance(refit, str)]
        if failed := len(failures):
            text, cause = (
                f"{failed:,} of {count:,} {noun} failed",
                Counter(failures).most_common(1)[0][0],
            )
            if failed > _MOST_FAILED * count or count - failed < 2:
                raise IvqteError(f"{text} (most often: {cause}). {_REMEDY}")
            self.log.warn(
                "failed_draws",
                f"{text} (most often: {quoted(cause)}) and were left out, which can understate the error.",
                _REMEDY,
            )
        return np.array([refit for refit in refits if not isinstance(refit, str)])


def _refit(make: _Maker, estimate: Estimate, numbers: range) -> list[Floats | str]:
    """Each draw has its own seed and one thread, so its numbers do not depend on where it runs."""
    out: list[Floats | str] = []
    with one_thread(), np.errstate(all="ignore"), reporting(False):
        for number in numbers:
            drawn = make(number)
            try:
                if np.ptp(drawn.treatment) == 0 or np.ptp(drawn.assignment) == 0:
                    raise IvqteError("One arm had no row.")
                out.append(estimate(drawn))
            except (IvqteError, np.linalg.LinAlgError) as error:
                out.append(str(error))
    return out


def _ways(design: Design) -> Iterator[tuple[int, Design]]:
    """The design under each grouping whose variance is added or taken away."""
    target = design.counterfactual
    of_data, of_target = design.units.signed(), (target.units if target else Units()).signed()
    for place, (sign, _) in enumerate(of_data if len(of_data) > len(of_target) else of_target):
        first, second = (ways[min(place, len(ways) - 1)][1] for ways in (of_data, of_target))
        grouped = target and replace(target, units=_one_way(target.units, second))
        yield sign, replace(design, units=_one_way(design.units, first), counterfactual=grouped)


def _one_way(units: Units, ids: Ints | None) -> Units:
    return Units(() if ids is None else (ids,), units.repeats)


def _new_rows(design: Design) -> Ints:
    """Those of a counterfactual that are a sample of their own."""
    target = design.counterfactual
    return np.flatnonzero(target.originals < 0) if target else np.empty(0, dtype=np.int64)


def _reweighted(design: Design, counts: Floats, new: Floats) -> Design:
    """`counts` says how often each row was drawn, and `new` does for a second sample. A row drawn
    twice gets twice the weight, so that no fit is validated on a copy of one of its rows."""
    drawn = design.take(np.flatnonzero(counts), counts[counts > 0])
    if (target := drawn.counterfactual) is None or not len(new):
        return drawn
    repeats = np.ones(len(target.weights))
    repeats[target.originals < 0] = new
    return replace(drawn, counterfactual=target.take(np.flatnonzero(repeats), repeats[repeats > 0]))


def _samples(design: Design) -> list[tuple[int, Units]]:
    """The size and the units of the data, and of any second sample."""
    target, new = design.counterfactual, _new_rows(design)
    second = target.units.take(new) if target and len(new) else Units()
    return [(design.size, design.units), (len(new), second)]


def resample(design: Design, seed: Sequence[int], number: int) -> Design:
    rng, counts = np.random.default_rng([*seed, number]), list[Floats]()
    for size, units in _samples(design):
        if units.clusters is None and units.repeats is not None:
            drawn = rng.multinomial(units.rows(size), units.repeats / units.repeats.sum())
            counts.append(drawn / units.repeats)
        else:
            count = units.counts[0] if units.ways else size
            drawn = np.bincount(rng.integers(max(count, 1), size=count), minlength=count)
            counts.append(drawn if units.clusters is None else drawn[units.clusters])
    return _reweighted(design, *counts)


def _leave_out(design: Design, sample: int, unit: int) -> Design:
    counts = [np.ones(size) for size, _ in _samples(design)]
    clusters = _samples(design)[sample][1].clusters
    counts[sample][unit if clusters is None else clusters == unit] = 0.0
    return _reweighted(design, *counts)


def _covariance(values: Floats, most_lost: float) -> Floats:
    """Each estimate's variance comes from the refits that have it, unless too many lack it."""
    present = np.isfinite(values)
    counts = present.sum(axis=0)
    centred = np.where(present, values - np.nansum(values, axis=0) / np.maximum(counts, 1), 0.0)
    centred /= np.sqrt(np.maximum(counts - 1, 1))
    centred[:, counts < (1 - most_lost) * len(values)] = np.nan
    return np.asarray(centred.T @ centred)


def bootstrap(design: Design, refits: Refits, draws: int, seed: int) -> tuple[list[Floats], int]:
    """Each grouping's signed covariance over resamples, and its degrees of freedom."""
    parts, used = [], draws
    for place, (sign, grouped) in enumerate(_ways(design)):
        make = partial(resample, grouped, [seed, place] if place else [seed])
        values = refits.run(make, draws, "bootstrap draws")
        parts.append(sign * _covariance(values, _MOST_LOST))
        used = min(used, len(values))
    refits.log.note("errors", f"{used:,} bootstrap draws, each refitting every step.")
    return parts, used - 1


def refits_needed(design: Design) -> int:
    """How many refits the jackknife would make."""
    samples = (sample for _, grouped in _ways(design) for sample in _samples(grouped))
    return sum(units.counts[0] if units.ways else units.rows(size) for size, units in samples)


def jackknife(design: Design, refits: Refits) -> list[Floats]:
    """Tukey's: (G - 1)/G times the squared deviations of the G refits from their mean."""
    parts = []
    for sign, grouped in _ways(design):
        by_sample = []
        for sample, (size, units) in enumerate(_samples(grouped)):
            if (count := units.counts[0] if units.ways else size) > 1:
                values = refits.run(partial(_leave_out, grouped, sample), count, "jackknife refits")
                by_sample.append(_covariance(values, 0.0) * (count - 1) ** 2 / count)
        parts.append(sign * np.sum(by_sample, axis=0))
    return parts
