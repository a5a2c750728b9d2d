"""Refuse a job that cannot fit in memory before it allocates."""

from contextlib import suppress
from pathlib import Path

from ivqte.errors import IvqteError

_ALWAYS_FITS = 2**28  # below 256 MB, asking the system costs more than it could save
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Free memory, or the container's limit when that is lower."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()))
    return free


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise unless `numbers` double-precision values fit in the free memory."""
    needed = 8.0 * numbers
    if needed > _ALWAYS_FITS and needed > (free := available_bytes()):
        raise IvqteError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )
