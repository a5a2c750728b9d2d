"""Refuse a job that cannot fit in memory before it allocates."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from ivqte.errors import IvqteError

_ALWAYS_FITS = 2**25  # below 32 MB, asking the system costs more than it could save
CONTAINER = Path("/sys/fs/cgroup")
# For each version of control groups: its folder, the files of the limit and of the use, and the
# prefix of the entries in memory.stat that count the cache, which can be given back.
_ACCOUNTS = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available_bytes() -> int:
    """Free memory, or what a container or `ulimit -v` leaves when that is less."""
    import psutil

    free = [psutil.virtual_memory().available]
    for subfolder, limit, use, prefix in _ACCOUNTS:
        folder, caches = CONTAINER / subfolder, (f"{prefix}active_file", f"{prefix}inactive_file")
        with suppress(OSError, ValueError):
            free.append(int((folder / limit).read_text()))
            words = stat.read_text().split() if (stat := folder / "memory.stat").exists() else []
            cached = sum(int(size) for name, size in pairwise(words) if name in caches)
            free.append(free[-1] - int((folder / use).read_text()) + cached)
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
