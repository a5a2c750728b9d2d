"""A progress bar for any long loop, shown once the call has run for two seconds."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

DELAY_SECONDS = 2.0  # a shorter call is over before a bar could be read

# When the current call began, or None where no bar is wanted.
_began: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def reporting(wanted: bool) -> Iterator[None]:
    """Allow or forbid progress bars inside the block."""
    token = _began.set(time.monotonic() if wanted else None)
    try:
        yield
    finally:
        _began.reset(token)


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Yield `items`, with a bar on standard error if the call has become a long one."""
    began = _began.get()
    bar: Any = None
    try:
        for done, item in enumerate(items):
            # Waiting for a second item keeps the many one-step loops from flashing a bar.
            is_long = began is not None and time.monotonic() - began >= DELAY_SECONDS
            if done and bar is None and is_long:
                from tqdm import tqdm

                bar = tqdm(desc=label, total=total, initial=done, leave=False)
            yield item
            if bar is not None:
                bar.update()
    finally:
        if bar is not None:
            bar.close()
