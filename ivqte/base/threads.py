"""Hold linear algebra to one thread, from any number of Python's threads at once."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LOCK = threading.Lock()
_limits: list[Any] = []  # one for each caller; only the first knows what to restore


@contextmanager
def one_thread() -> Iterator[None]:
    from threadpoolctl import threadpool_limits

    with _LOCK:
        _limits.append(None if _limits else threadpool_limits(1))
    try:
        yield
    finally:
        with _LOCK:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()
