"""Refusing work that cannot fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

SMALL = 2**25  # bytes, below which asking the system takes a good share of the work itself
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory() -> int:
    """Bytes that this process can still expect to get."""
    import psutil

    free = psutil.virtual_memory().available
    for limit in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            free = min(free, int(Path(limit).read_text()))
    with suppress(AttributeError):  # ulimit -v, which psutil reports on Linux and FreeBSD
        process = psutil.Process()
        if (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            free = min(free, allowed - process.memory_info().vms)
    return free


def require_memory(what: str, size: int, remedy: str, copies: float = 1) -> None:
    """Refuse a result of `size` bytes, held `copies` times over on the way, if it does not fit."""
    if size * copies > SMALL and size * copies > (free := free_memory()):
        peak = f", and needs {size * copies / 1e9:,.1f} GB on the way" if copies != 1 else ""
        raise ValueError(
            f"{what} takes {size / 1e9:,.1f} GB{peak}, but {free / 1e9:,.1f} GB of memory are "
            f"free. {remedy}"
        )
