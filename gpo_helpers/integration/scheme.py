"""The steps that a model takes, whatever times are asked for."""

from dataclasses import dataclass

import numpy as np

from gpo_helpers.base.checks import Array

ORDERS = (2, 4)
SLACK = 1e-3  # share of a step by which a rounded time may miss its end


@dataclass(frozen=True, eq=False)
class Scheme:
    """Steps of the given order: those in `first`, and then steps of length dt.

    Without dt, each interval between two output times is one step.
    """

    dt: float | None
    order: int = 2
    first: Array | None = None

    def edges(self, start: float, end: float) -> Array:
        """The times at which the steps meet, from `start` until `end` is reached or passed."""
        assert self.dt is not None
        early = np.cumsum(np.append(0.0, () if self.first is None else self.first))
        count = np.ceil((end - start - early[-1]) / self.dt) + 1
        edges = start + np.append(early, early[-1] + self.dt * np.arange(1, count + 1))
        reached = edges[1:] >= end - SLACK * np.diff(edges)
        return edges[: np.argmax(reached) + 2]

    def halved(self) -> "Scheme":
        """Two steps in place of each."""
        assert self.dt is not None
        first = None if self.first is None else np.repeat(self.first / 2, 2)
        return Scheme(self.dt / 2, self.order, first)

    def after(self, elapsed: float) -> "Scheme":
        """The steps that are left for a run that joins this one after some time."""
        if self.first is None:
            return self
        left = self.first[np.cumsum(self.first) - self.first / 2 > elapsed]
        return Scheme(self.dt, self.order, left if left.size else None)
