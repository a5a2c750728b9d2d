"""Keep a library's warnings from the user, in this thread alone.

`warnings.catch_warnings` swaps the process's filters, and two threads can leave the wrong ones.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def silenced() -> Iterator[list[type]]:
    """Yields the categories of the warnings that are raised inside."""
    caught: list[type] = []
    threads = {threading.get_ident()}

    class Matching(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if ours := threading.get_ident() in threads:
                caught.append(category)
            return ours

    own = Matching("InThisThread", (Warning,), {})
    warnings.simplefilter("ignore", own)  # type: ignore[arg-type]
    filters = warnings.filters
    try:
        yield caught
    finally:
        threads.clear()  # so that a copy that someone took of the filter matches nothing
        for each in (filters, warnings.filters):
            with suppress(ValueError):
                each.remove(("ignore", None, own, None, 0))  # type: ignore[attr-defined]
