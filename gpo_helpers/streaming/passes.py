"""Snapshots, and passes over them a tile at a time, so that no step holds them all.

A pass gives each tile to a function and keeps what that returns. `sweep` takes tiles of whole
columns. `by_row` and `by_column` add up the results, so their tiles are free to follow the storage.
"""

import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpo_helpers.base.checks import Array, real_array
from gpo_helpers.base.progress import progress
from gpo_helpers.streaming.layout import adapted, layout, load

T = TypeVar("T")

TILE = 2**22  # entries read at a time: 32 MB
PANEL = 2**25  # at most, where whole columns are needed and the storage favours rows: 256 MB
SIDE = 128  # the shorter side of a tile, for products that run at the processor's full speed
NARROW = 8  # its least, however long a column is


class Tile(NamedTuple):
    """A part of one run."""

    run: int
    rows: slice
    columns: slice


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The columns of an (n, k) array in memory, on disk or on a cluster, less a center."""

    array: Any
    name: str = "states"
    center: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.array.shape)

    @property
    def widest(self) -> int:
        """The most columns that are held at a time."""
        return max(NARROW, PANEL // self.shape[0])

    @property
    def by_columns(self) -> bool:
        """Whether a pass over whole columns reads each byte once."""
        edges, k = layout(self.array)[0][1], self.shape[1]
        return _longest(_cuts(edges, k, NARROW)) <= self.widest

    def centered(self, center: Array | None) -> "Snapshots":
        return replace(self, center=center)

    def read(self, columns: slice) -> Array:
        """Some columns, checked and in float64."""
        rows = slice(0, self.shape[0])
        return self.clean(load(self.array, rows, columns), Tile(0, rows, columns), check=True)

    def clean(self, values: Any, tile: Tile, check: bool) -> Array:
        """The values read from a tile, as a float64 array that BLAS can take."""
        if check or type(values) is not np.ndarray or values.dtype.kind != "f":
            values = real_array(self.name, values, origin=(tile.rows.start, tile.columns.start))
        if self.center is not None:
            return np.subtract(values, self.center[tile.rows, None], dtype=float)
        regular = min(values.strides) == values.itemsize
        return values.astype(float, copy=not regular)

    def sweep(self, function: Callable[[Array, slice], T], task: str) -> list[T]:
        """One pass: `function(Y, columns)` for groups of whole columns, in order."""
        return sweep([self], lambda Y, tile: function(Y, tile.columns), task)[0]

    def tiles(self, whole: bool) -> list[tuple[slice, slice]]:
        """Rows and columns, in the order of the storage and cut where its chunks end."""
        (n, k), (edges, fast) = self.shape, layout(self.array)
        # An imaginary part is judged against whole snapshots, so that the tiling cannot matter.
        if whole or "complex" in str(getattr(self.array, "dtype", "")):
            groups = _cuts(edges[1], k, max(NARROW, TILE // n))
            return [(slice(0, n), part) for group in groups for part in _split(group, self.widest)]
        slow = 1 - fast
        thickness = max(SIDE, _longest(_cuts(edges[slow], self.shape[slow], SIDE)))
        along = _cuts(edges[fast], self.shape[fast], max(NARROW, TILE // thickness))
        across = _cuts(edges[slow], self.shape[slow], max(NARROW, TILE // _longest(along)))
        return [(a, b) if fast else (b, a) for a in across for b in along]


def trajectories(states: Any, name: str = "states") -> list[Snapshots]:
    """One (n, k) array, or a list of them with the same n. Nothing is read."""
    several = isinstance(states, list | tuple) and any(len(shape_of(part)) > 1 for part in states)
    runs: list[Snapshots] = []
    for i, array in enumerate(states if several else [states]):
        label = f"{name}[{i}]" if several else name
        array, shape = adapted(array), shape_of(array)
        if len(shape) <= 2 and (not hasattr(array, "shape") or hasattr(array, "iloc")):
            array = real_array(label, array)
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"{label} has shape {shape}, but must be (n, k), with one snapshot in each "
                "column. Flatten each field with .reshape(-1, k); give several runs as a list."
            )
        if np.isnan(shape).any():
            raise ValueError(f"{label} has chunks of unknown size. Call .compute_chunk_sizes().")
        if runs and array.shape[0] != runs[0].shape[0]:
            raise ValueError(
                f"{label} has {array.shape[0]} rows, but {name}[0] has {runs[0].shape[0]}. All "
                "runs must be on one grid, with a snapshot in each column."
            )
        runs.append(Snapshots(array, label))
    return runs


def shape_of(array: Any) -> tuple[int, ...]:
    """Like np.shape, but a list of arrays on disk stays there."""
    if isinstance(array, list | tuple):
        return (len(array), *shape_of(array[0])) if array else (0,)
    return tuple(np.shape(adapted(array)))


def sweep(
    runs: Sequence[Snapshots], function: Callable[[Array, Tile], T], task: str
) -> list[list[T]]:
    """For each run, `function(Y, tile)` on groups of whole columns, in order."""

    def in_parts(Y: Array, tile: Tile) -> list[T]:  # keeps the function's own arrays small
        start, parts = tile.columns.start, _split(tile.columns, max(NARROW, TILE // len(Y)))
        return [
            function(Y[:, j.start - start : j.stop - start], tile._replace(columns=j))
            for j in parts
        ]

    found: list[list[T]] = [[] for _ in runs]
    results = Pass([(run,) for run in runs], in_parts, "whole").results(task)
    for tile, parts in sorted(results, key=lambda result: result[0].columns.start):
        found[tile.run] += parts
    return found


def by_row(runs: Sequence[Snapshots], function: Callable[[Array, Tile], Array], task: str) -> Array:
    """The sum (n, ...) over all tiles of `function(Y, tile)`, which has a row for each of Y's."""
    total = None
    for tile, part in Pass([(run,) for run in runs], function, "rows").results(task):
        total = np.zeros((runs[0].shape[0], *part.shape[1:])) if total is None else total
        total[tile.rows] += part
    return np.asarray(total)


def by_column(
    runs: Sequence[Snapshots], function: Callable[..., Array], task: str, *beside: Snapshots
) -> list[Array]:
    """For each run, the sum (..., k) of `function(Y, tile)`, which has a column for each of Y's.

    The same tiles of the arrays `beside` are further arguments.
    """
    totals: dict[int, Array] = {}
    for tile, part in Pass([(run, *beside) for run in runs], function, "columns").results(task):
        if tile.run not in totals:
            totals[tile.run] = np.zeros((*part.shape[:-1], runs[tile.run].shape[1]))
        totals[tile.run][..., tile.columns] += part
    return [totals[i] for i in range(len(runs))]


def inner_products(runs: Sequence[Snapshots], modes: Array) -> list[Array]:
    """Φᵀ Y for each run, (r, k)."""
    return by_column(runs, lambda Y, tile: modes[tile.rows].T @ Y, "Projecting")


@dataclass(frozen=True, eq=False)
class Pass:
    """A function to apply to each tile, here or on a cluster."""

    sources: list[tuple[Snapshots, ...]]  # for each run; the first one's storage sets the tiles
    function: Callable[..., Any]
    keeps: str  # "rows" or "columns", with a sum over the other; or "whole" columns, with none

    def results(self, task: str) -> Iterator[tuple[Tile, Any]]:
        """Each tile with its result. A cluster adds up the results that belong together."""
        tiles = [
            Tile(i, *box)
            for i, (run, *_) in enumerate(self.sources)
            for box in run.tiles(self.keeps == "whole")
        ]
        if sys.modules.get("distributed"):  # or else there is no client
            from gpo_helpers.streaming import cluster

            if client := cluster.client_for(self):
                return cluster.results(client, self, tiles, task)
        return ((tile, self.apply(tile, self.load(tile))) for tile in progress(tiles, task))

    def load(self, tile: Tile) -> list[Any]:
        return [load(run.array, tile.rows, tile.columns) for run in self.sources[tile.run]]

    def apply(self, tile: Tile, values: list[Any]) -> Any:
        def arguments(check: bool) -> list[Array]:
            sources = self.sources[tile.run]
            return [run.clean(Y, tile, check) for run, Y in zip(sources, values, strict=True)]

        if self.keeps == "whole":
            return self.function(arguments(check=True)[0], tile)
        # A sum inherits any NaN or infinity, so the tile is searched only when one shows.
        with np.errstate(invalid="ignore", over="ignore"):
            Y, *others = arguments(check=False)
            result = self.function(Y, tile, *others)
            if not np.isfinite(result.sum()):
                arguments(check=True)
        return result


def _cuts(edges: Sequence[int], length: int, size: int) -> list[slice]:
    """Parts of an axis that end on edges, and exceed `size` only where one chunk does."""
    ends = [0]
    while (start := ends[-1]) < length:
        i = max(bisect_right(edges, start + size) - 1, bisect_right(edges, start))
        ends.append(length if start + size >= length else min(edges[i], length))
    return [slice(*pair) for pair in pairwise(ends)]


def _split(part: slice, size: int) -> list[slice]:
    """The fewest equal parts of at most `size`."""
    length = part.stop - part.start
    count = -(-length // size)
    ends = (part.start + length * i // count for i in range(count + 1))
    return [slice(*pair) for pair in pairwise(ends)]


def _longest(parts: list[slice]) -> int:
    return max(part.stop - part.start for part in parts)
