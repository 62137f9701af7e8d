"""Snapshots of one trajectory, read a tile at a time, so that no step copies them all."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gpo_helpers.checks import Array, real_array
from gpo_helpers.progress import progress

T = TypeVar("T")

TILE = 2**21  # entries read at a time: 16 MB


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The columns of an (n, k) array in memory or on disk, less a center."""

    array: Any
    name: str = "states"
    center: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.array.shape)

    def centered(self, center: Array | None) -> "Snapshots":
        return replace(self, center=center)

    def read(self, columns: slice) -> Array:
        """Some columns, checked and in float64."""
        tile = real_array(self.name, self.array[:, columns], origin=(0, columns.start))
        return tile if self.center is None else tile - self.center[:, None]

    def sweep(self, function: Callable[[Array, slice], T], task: str) -> Iterator[T]:
        """One pass: `function(tile, columns)` for each tile of whole columns, in order."""
        n, k = self.shape
        width = max(16, TILE // n)
        for start in progress(range(0, k, width), task):
            columns = slice(start, min(start + width, k))
            yield function(self.read(columns), columns)


def trajectories(states: Any, name: str = "states") -> list[Snapshots]:
    """One (n, k) array, or a list of them with the same n."""
    several = isinstance(states, list | tuple) and any(_rank(part) > 1 for part in states)
    runs: list[Snapshots] = []
    for i, array in enumerate(states if several else [states]):
        label = f"{name}[{i}]" if several else name
        if not hasattr(array, "shape") or isinstance(array, np.matrix) or hasattr(array, "iloc"):
            array = real_array(label, array)
        if len(array.shape) != 2 or 0 in array.shape:
            raise ValueError(
                f"{label} has shape {array.shape}, but must be (n, k), with one snapshot in each "
                "column. Flatten each field with .reshape(-1, k); give several runs as a list."
            )
        if runs and array.shape[0] != runs[0].shape[0]:
            raise ValueError(
                f"{label} has {array.shape[0]} rows, but {name}[0] has {runs[0].shape[0]}. All runs "
                "must be on one grid, with a snapshot in each column."
            )
        runs.append(Snapshots(array, label))
    return runs


def _rank(array: Any) -> int:
    return len(array.shape) if hasattr(array, "shape") else np.ndim(array)
