"""The bootstrap and the jackknife: choose rows or clusters, and refit every step."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ivqte.base.findings import Log, quoted
from ivqte.base.progress import reporting, track
from ivqte.base.quiet import silenced
from ivqte.base.threads import one_thread
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Floats, Ints
from ivqte.variance.units import Units

DRAWS = 500
MOST_LEFT_OUT = 2500  # past this many refits, one Newton step stands in for each
_BATCH = 5
_MOST_FAILED = 0.5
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
        from joblib import Parallel, delayed

        batches = (range(start, min(count, start + _BATCH)) for start in range(0, count, _BATCH))
        jobs = (delayed(_refit)(make, self.estimate, batch) for batch in batches)
        try:
            workers = Parallel(self.n_jobs, return_as="generator")
        except ValueError:  # a back end that can only hand over all its results at once
            workers = Parallel(self.n_jobs)
        with workers:
            running, title = workers(jobs), noun.split()[0].capitalize()
            try:
                found = list(track((each for batch in running for each in batch), title, count))
            finally:
                with silenced():  # after Ctrl-C, cancel the queue without joblib's remark
                    getattr(running, "close", list)()
        causes = Counter(each.split(". ")[0].rstrip(".") for each in found if isinstance(each, str))
        if failed := sum(causes.values()):
            text, cause = f"{failed:,} of {count:,} {noun} failed", causes.most_common()[0][0]
            if failed > _MOST_FAILED * count or count - failed < 2:
                raise IvqteError(
                    f'{text} (most often: {cause}). Simplify the model, or use vcov="auto".'
                )
            self.log.warn(
                "failed_draws",
                f"{text} (most often: {quoted(cause)}) and were left out, which can understate the error.",
                'Simplify the model, or use vcov="auto".',
            )
        return np.array([each for each in found if not isinstance(each, str)])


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
    people = design.counterfactual
    own, other = design.units.signed(), (people.units if people else Units()).signed()
    for place, (sign, _) in enumerate(own if len(own) > len(other) else other):
        first, second = (each[min(place, len(each) - 1)][1] for each in (own, other))
        target = people and replace(people, units=_one_way(people.units, second))
        yield sign, replace(design, units=_one_way(design.units, first), counterfactual=target)


def _one_way(units: Units, ids: Ints | None) -> Units:
    return Units(() if ids is None else (ids,), units.repeats)


def _new_rows(design: Design) -> Ints:
    """Those of a counterfactual that are a sample of their own."""
    people = design.counterfactual
    return np.flatnonzero(people.originals < 0) if people else np.empty(0, dtype=np.int64)


def _reweighted(design: Design, own: Floats, new: Floats) -> Design:
    """A row drawn twice gets twice the weight, so that no fit is validated on its own copy."""
    drawn = design.take(np.flatnonzero(own), own[own > 0])
    if (people := drawn.counterfactual) is None or not len(new):
        return drawn
    repeats = np.ones(len(people.weights))
    repeats[people.originals < 0] = new
    return replace(drawn, counterfactual=people.take(np.flatnonzero(repeats), repeats[repeats > 0]))


def _samples(design: Design) -> list[tuple[int, Units]]:
    """The size and the units of the data, and of any second sample."""
    people, new = design.counterfactual, _new_rows(design)
    second = people.units.take(new) if people and len(new) else Units()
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
    for place, (sign, own) in enumerate(_ways(design)):
        make = partial(resample, own, [seed, *[place] * bool(place)])
        values = refits.run(make, draws, "bootstrap draws")
        parts.append(sign * _covariance(values, _MOST_LOST))
        used = min(used, len(values))
    refits.log.note("errors", f"{used:,} bootstrap draws, each refitting every step.")
    return parts, used - 1


def refits_needed(design: Design) -> int:
    """By the jackknife."""
    samples = (each for _, own in _ways(design) for each in _samples(own))
    return sum(units.counts[0] if units.ways else units.rows(size) for size, units in samples)


def jackknife(design: Design, refits: Refits) -> list[Floats]:
    """Tukey's: (G - 1)/G times the squared deviations of the G refits from their mean."""
    parts = []
    for sign, own in _ways(design):
        each = []
        for sample, (size, units) in enumerate(_samples(own)):
            if (count := units.counts[0] if units.ways else size) > 1:
                values = refits.run(partial(_leave_out, own, sample), count, "jackknife refits")
                each.append(_covariance(values, 0.0) * (count - 1) ** 2 / count)
        parts.append(sign * np.sum(each, axis=0))
    return parts
