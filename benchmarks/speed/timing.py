"""Races: several ways to do one job, timed in turns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

ROUNDS = 5
BURST = 0.2  # seconds for which a quick entry is repeated in each round


@dataclass
class Entry:
    """One way to do the job. `judge` turns its result into an error and an energy drift."""

    call: Callable[[], Any]
    judge: Callable[[Any], tuple[float | None, float | None]] = lambda _: (None, None)
    times: list[float] = field(default_factory=list)
    scores: tuple[float | None, float | None] = (None, None)

    @property
    def time(self) -> float:
        return float(np.median(self.times))


@dataclass(frozen=True)
class Target:
    what: str
    measured: float
    limit: float
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.measured <= self.limit if self.at_most else self.measured >= self.limit


@dataclass(frozen=True)
class Race:
    title: str
    entries: dict[str, Entry]
    targets: list[Target]
    columns: tuple[str, str] = ("relative error", "energy drift")


def run(entries: dict[str, Entry]) -> dict[str, float]:
    """Time the entries, each on the number of BLAS threads that suits it. Returns the medians."""
    threads = {}
    for name, entry in entries.items():
        trials = {}
        for limit in (None, 1, None):
            with threadpool_limits(limit):
                start = time.perf_counter()
                result = entry.call()
                trials[limit] = time.perf_counter() - start  # the first trial only warms up
        # Ours run as a user gets them.
        threads[name] = 1 if trials[1] < trials[None] and not name.startswith("gpo") else None
        entry.scores = entry.judge(result)
    for _ in range(ROUNDS):
        for name, entry in entries.items():
            with threadpool_limits(threads[name]):
                end = time.perf_counter() + BURST
                while (start := time.perf_counter()) < end:
                    entry.call()
                    entry.times.append(time.perf_counter() - start)
    return {name: entry.time for name, entry in entries.items()}
