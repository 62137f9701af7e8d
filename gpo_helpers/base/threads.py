"""The cores at hand, and keeping BLAS on one of them where several would be slower.

Small matrices gain nothing from threads. NumPy and SciPy also bring a pool each, and the two
spin against each other when calls alternate between them.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock, _limit, _holders = threading.Lock(), ExitStack(), [0]


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is global, so its users share it, and the last to leave lifts it."""
    with _lock:
        if _holders[0] == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders[0] += 1
    try:
        yield
    finally:
        with _lock:
            _holders[0] -= 1
            if _holders[0] == 0:
                _limit.close()
