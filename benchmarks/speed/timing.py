"""Races: several ways to do one job, timed in turns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

ROUNDS = 15  # a machine's speed drifts within seconds, so all entries must see the same stretches
BURST = 0.05  # seconds for which a quick entry is repeated in each round
ENOUGH = 1.5  # seconds of timed calls after which an entry sits out the other rounds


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
    limit: float | None = None  # None for a figure that only informs
    at_most: bool = False

    @property
    def met(self) -> bool:
        assert self.limit is not None
        return self.measured <= self.limit if self.at_most else self.measured >= self.limit


@dataclass(frozen=True)
class Race:
    title: str
    entries: dict[str, Entry]
    targets: list[Target]
    columns: tuple[str, str] = ("relative error", "energy drift")
    plotted: bool = False


def run(entries: dict[str, Entry]) -> dict[str, float]:
    """Time the entries, each on the number of BLAS threads that suits it. Returns the medians."""
    threads, pools = {}, ThreadpoolController()
    for name, entry in entries.items():
        warm_up, result = timed(entry.call)
        entry.scores = entry.judge(result)
        threads[name] = None  # ours run as a user gets them
        if not name.startswith(("gpo", "release")):
            free = warm_up if warm_up > ENOUGH / 3 else timed(entry.call)[0]
            with pools.limit(limits=1):
                single = timed(entry.call)[0]
            threads[name] = 1 if single < free else None
            entry.times.append(min(single, free))
    for _ in range(ROUNDS):
        for name, entry in entries.items():
            if sum(entry.times) > ENOUGH:
                continue
            with pools.limit(limits=threads[name]):
                end = time.perf_counter() + BURST
                while time.perf_counter() < end:
                    entry.times.append(timed(entry.call)[0])
    return {name: entry.time for name, entry in entries.items()}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result
