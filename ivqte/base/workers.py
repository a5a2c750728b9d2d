"""Run batches of draws on several cores, with a progress bar."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import TypeVar

from ivqte.base.progress import track
from ivqte.base.quiet import silenced

_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")


def in_parallel(
    work: Callable[[_Batch], Iterable[_Result]],
    batches: Iterable[_Batch],
    n_jobs: int,
    title: str,
    count: int,
) -> list[_Result]:
    """The `count` results of all the batches, in order."""
    from joblib import Parallel, delayed

    try:
        workers = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a back end that can only hand over all its results at once
        workers = Parallel(n_jobs)
    with workers:
        running = workers(map(delayed(work), batches))
        try:
            return list(track(chain.from_iterable(running), title, count))
        finally:
            with silenced():  # after Ctrl-C, cancel the queue without joblib's remark
                getattr(running, "close", list)()
