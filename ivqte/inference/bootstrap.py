"""The nonparametric bootstrap: resample clusters, and refit every step."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.progress import reporting, track
from ivqte.design.data import Design, renumbered
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Floats, Ints

DRAWS = 500
_BATCH = 5
_MOST_FAILED = 0.5


def resample(design: Design, rng: np.random.Generator) -> Design:
    """A row drawn twice gets twice the weight, so that no fit is validated on its own copy."""
    drawn = design.take(*_draw(design.size, design.clusters, rng))
    people = drawn.counterfactual
    if people is None or not len(new := np.flatnonzero(people.originals < 0)):
        return drawn
    repeats = (people.originals >= 0).astype(int)
    which, counts = _draw(len(new), renumbered(people.clusters, new), rng)
    repeats[new[which]] = counts
    return replace(drawn, counterfactual=people.take(np.flatnonzero(repeats), repeats[repeats > 0]))


def _draw(size: int, clusters: Ints | None, rng: np.random.Generator) -> tuple[Ints, Ints]:
    units = size if clusters is None else int(clusters.max()) + 1
    counts = np.bincount(rng.integers(units, size=units), minlength=units)
    counts = counts if clusters is None else counts[clusters]
    return np.flatnonzero(counts), counts[counts > 0]


def _refit(
    design: Design, estimate: Callable[[Design], Floats], seed: int, draws: range
) -> list[Floats | str]:
    """Each draw has its own seed and one thread, so its numbers do not depend on where it runs."""
    from threadpoolctl import threadpool_limits

    out: list[Floats | str] = []
    with threadpool_limits(1), np.errstate(all="ignore"), reporting(False):
        for draw in draws:
            drawn = resample(design, np.random.default_rng([seed, draw]))
            try:
                if np.ptp(drawn.treatment) == 0 or np.ptp(drawn.assignment) == 0:
                    raise IvqteError("One arm was not drawn.")
                values = estimate(drawn)
                out.append(values if np.isfinite(values).all() else "The estimates overflowed.")
            except (IvqteError, np.linalg.LinAlgError) as error:
                out.append(str(error))
    return out


def covariance(
    design: Design,
    estimate: Callable[[Design], Floats],
    draws: int,
    seed: int,
    n_jobs: int,
    log: Log,
) -> tuple[Floats, int]:
    """The covariance of `estimate` over `draws` resamples, leaving out and counting failures, and
    its degrees of freedom."""
    from joblib import Parallel, delayed

    batches = [range(start, min(draws, start + _BATCH)) for start in range(0, draws, _BATCH)]
    jobs = (delayed(_refit)(design, estimate, seed, batch) for batch in batches)
    with Parallel(n_jobs, return_as="generator") as workers:
        running = workers(jobs)
        try:
            results = track((result for batch in running for result in batch), "Bootstrap", draws)
            found = list(results)
        finally:
            with (
                warnings.catch_warnings()
            ):  # after Ctrl-C, cancel the queue without joblib's remark
                warnings.simplefilter("ignore")
                running.close()
    failures = Counter(
        result.split(". ")[0].rstrip(".") for result in found if isinstance(result, str)
    )
    failed = sum(failures.values())
    if failed:
        text = f"{failed:,} of {draws:,} bootstrap draws failed (most often: {failures.most_common(1)[0][0]})"
        if failed > _MOST_FAILED * draws or draws - failed < 2:
            raise IvqteError(f'{text}. Simplify the model, or use vcov="analytic".')
        log.doubt(
            "failed_draws",
            f"{text} and were left out, which can understate the error.",
            "Simplify the model.",
        )
    log.note("errors", f"{draws - failed:,} bootstrap draws, each refitting every step.")
    kept = [result for result in found if not isinstance(result, str)]
    return np.atleast_2d(np.cov(kept, rowvar=False)), len(kept) - 1
