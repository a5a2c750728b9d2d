"""Refuse a job that cannot fit in memory before it allocates."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from ivqte.errors import IvqteError

_ALWAYS_FITS = 2**25  # below 32 MB, asking the system costs more than it could save
CONTAINER = Path("/sys/fs/cgroup")
# For each version of control groups: the limit, the use, and the cache that can be given back.
_ACCOUNTS = (
    ("memory.max", "memory.current", "memory.stat", "active_file inactive_file"),
    (
        "memory/memory.limit_in_bytes",
        "memory/memory.usage_in_bytes",
        "memory/memory.stat",
        "total_active_file total_inactive_file",
    ),
)


def available_bytes() -> int:
    """Free memory, or what a container or `ulimit -v` leaves when that is less."""
    import psutil

    free = [psutil.virtual_memory().available]
    for limit, use, details, caches in _ACCOUNTS:
        with suppress(OSError, ValueError):
            free.append(int((CONTAINER / limit).read_text()))
            words = (
                (CONTAINER / details).read_text().split() if (CONTAINER / details).exists() else []
            )
            cached = sum(int(n) for name, n in pairwise(words) if name in caches.split())
            free.append(free[-1] - int((CONTAINER / use).read_text()) + cached)
    with suppress(ImportError):  # Windows has no such limit
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free.append(cap - psutil.Process().memory_info().vms)
    return max(0, int(min(free)))


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise unless `numbers` double-precision values fit in the free memory."""
    needed = 8.0 * numbers
    if needed > _ALWAYS_FITS and needed > (free := available_bytes()):
        raise IvqteError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )
