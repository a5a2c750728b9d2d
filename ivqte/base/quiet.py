"""Keep a library's warnings from the user, in this thread alone.

`warnings.catch_warnings` swaps the process's filters, and two threads can leave the wrong ones.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_OF_CHANGES = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)


@contextmanager
def silenced(*, of_changes: bool = False) -> Iterator[list[type]]:
    """Yields the categories of the warnings that are raised inside. One that announces a change in
    the library is left to the usual filters, so that the tests see it, unless `of_changes`."""
    caught: list[type] = []
    threads = {threading.get_ident()}

    class Matching(type):
        def __subclasscheck__(cls, category: type) -> bool:
            is_kept = issubclass(category, _OF_CHANGES) and not of_changes
            if is_silenced := threading.get_ident() in threads and not is_kept:
                caught.append(category)
            return is_silenced

    matcher = Matching("InThisThread", (Warning,), {})
    warnings.simplefilter("ignore", matcher)  # type: ignore[arg-type]
    filters = warnings.filters
    try:
        yield caught
    finally:
        threads.clear()  # so that a copy that someone took of the filter matches nothing
        for filter_list in (filters, warnings.filters):
            with suppress(ValueError):
                filter_list.remove(("ignore", None, matcher, None, 0))  # type: ignore[attr-defined]
