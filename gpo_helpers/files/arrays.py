"""Arrays that stay in their file until a part of them is asked for."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpo_helpers.files.guards import require_room

Box = tuple[slice, ...]  # one slice for each axis, with a start, a stop and no step

PIECE = 2**23  # values read at once to serve a strided index: 64 MB


@dataclass(frozen=True, eq=False)
class Piece:
    """A mesh in a file, or the part of it that one process wrote."""

    read: Callable[[], list[np.ndarray]]  # the points, and then the cells as they are stored
    blocks: Callable[..., list[tuple[str, np.ndarray]]]  # from those cells to meshio's

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Piece) and self._digest == other._digest

    @cached_property
    def _digest(self) -> bytes:
        parts = (np.ascontiguousarray(array, float) for array in self.read())
        return b"".join(hashlib.sha256(part.data).digest() for part in parts)


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes as the program that wrote it numbers them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    partial: bool = False  # whether `read` touches only the box, and can be pickled
    reversed: bool = False  # whether the first index runs fastest on disk
    chunks: tuple[int, ...] | None = None
    time_axis: int | None = None  # where the file's layout settles it
    axes: tuple[str, ...] = ()  # their names, if the file has them
    unit: str = ""
    times: "Variable | None" = None  # where the file ties them to this variable
    mesh: tuple[Piece, ...] = ()
    auxiliary: bool = False  # whether it is taken for the snapshots only when named
    fault: str = ""  # why it cannot be read

    @classmethod
    def of(cls, array: np.ndarray, time_axis: int | None = None) -> "Variable":
        """An array that is in memory already."""
        return cls(array.shape, array.dtype, array.__getitem__, time_axis=time_axis)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "iufc" and self.size > 0

    @property
    def dimensions(self) -> int:
        """1 for a vector, be it a row or a column; 0 for a scalar or anything but numbers."""
        return sum(length > 1 for length in self.shape) if self.numeric else 0

    def whole(self) -> np.ndarray:
        remedy = "Check states= and time=, or use a machine with more memory."
        require_room(f"An array of shape {self.shape}", self.size * self.dtype.itemsize, remedy)
        return np.asarray(self.read(tuple(slice(0, length) for length in self.shape)))


Variables = dict[str, Variable]
Listing = Iterator[tuple[str, Variable]]

OPAQUE = Variable.of(np.empty((), object))  # stands for text, objects and sparse matrices


@dataclass(frozen=True)
class Field:
    """A variable seen as a matrix, with a row for each point and a column for each time."""

    variable: Variable
    time_axis: int
    flatten: str  # "C" or "F"

    @property
    def axes(self) -> list[int]:
        """The axes of space, from the slowest to the fastest along a column."""
        axes = [axis for axis in range(len(self.variable.shape)) if axis != self.time_axis]
        return axes if self.flatten == "C" else axes[::-1]

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.variable.shape[axis] for axis in self.axes)

    def pieces(self, rows: range, columns: range) -> Iterator[np.ndarray]:
        """Consecutive groups of the rows, which may begin and end outside this field."""
        axes = [*self.axes, self.time_axis]
        for box in _boxes(self.grid, max(rows.start, 0), min(rows.stop, math.prod(self.grid))):
            slices = (*box, slice(columns.start, columns.stop))
            values = self.variable.read(tuple(slices[i] for i in np.argsort(axes)))
            yield values.transpose(axes).reshape(-1, len(columns))


def _boxes(grid: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """The few boxes of a grid that hold its points start to stop, counted in C order."""
    if start < stop and not grid:
        yield ()
    while start < stop and grid:
        layer = math.prod(grid[1:])
        i, offset = divmod(start, layer)
        layers = 1 if offset else max((stop - start) // layer, 1)
        for box in _boxes(grid[1:], offset, min(stop - i * layer, layer)):
            yield (slice(i, i + layers), *box)
        start = (i + layers) * layer


@dataclass(frozen=True, repr=False)
class StoredSnapshots:
    """A read-only (n, k) array of stacked fields. Indexing reads only the part asked for.

    It holds no open file, so it can be pickled and sent to another process.
    """

    fields: tuple[Field, ...]
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        first = self.fields[0]
        n = sum(math.prod(field.grid) for field in self.fields)
        return n, first.variable.shape[first.time_axis]

    @property
    def dtype(self) -> np.dtype:
        kinds = [field.variable.dtype.kind for field in self.fields]
        return np.dtype(complex if "c" in kinds else float)

    @property
    def order(self) -> str:
        """ "F" if a snapshot is contiguous on disk, and "C" if the history of a point is."""
        variable, axis = self.fields[0].variable, self.fields[0].time_axis
        slower = variable.shape[axis + 1 :] if variable.reversed else variable.shape[:axis]
        return "F" if math.prod(slower) == 1 else "C"

    @property
    def chunks(self) -> tuple[int, int] | None:
        """The smallest tile that is made of whole chunks, if the file has them."""
        field = self.fields[0]
        if (chunks := field.variable.chunks) is None:
            return None
        rows = math.prod(chunks[axis] for axis in field.axes[:1]) * math.prod(field.grid[1:])
        return min(rows, self.shape[0]), min(chunks[field.time_axis], self.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<snapshots on disk, shape {self.shape}, {self.dtype}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Snapshots on disk cannot become an array without a copy.")
        return np.asarray(self[:, :], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Each axis takes an integer, a slice or a list of integers, independently."""
        key = key if isinstance(key, tuple) else (key,)
        if len(key) > 2:
            raise IndexError(f"The snapshots have 2 axes, but {len(key)} were indexed.")
        key = [slice(None) if part is ... else part for part in (*key, ..., ...)[:2]]
        wanted = [
            range(length)[part] if isinstance(part, slice) else np.arange(length)[part]
            for part, length in zip(key, self.shape, strict=True)
        ]
        single = [isinstance(index, np.integer) for index in wanted]
        wanted = [range(i, i + 1) if isinstance(i, np.integer) else i for i in wanted]
        return self._gather(wanted)[tuple(0 if one else slice(None) for one in single)]

    def _gather(self, wanted: list[Any]) -> np.ndarray:
        if not all(map(len, wanted)):
            return np.empty([len(index) for index in wanted], self.dtype)
        for axis, index in enumerate(wanted):
            if not (isinstance(index, range) and index.step == 1):
                width, parts = max(PIECE // len(wanted[1 - axis]), 1), []
                index = np.asarray(index)
                for near in np.split(index, np.flatnonzero(np.diff(index // width)) + 1):
                    span = range(near.min(), near.max() + 1)
                    tile = self._gather([wanted[0], span] if axis else [span, wanted[1]])
                    parts.append(tile.take(near - span.start, axis))
                return np.concatenate(parts, axis)
        (rows, columns), pieces = wanted, list[np.ndarray]()
        for field in self.fields:
            pieces += field.pieces(rows, columns)
            rows = range(rows.start - math.prod(field.grid), rows.stop - math.prod(field.grid))
        tile = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return tile.astype(complex if tile.dtype.kind == "c" else self.dtype, copy=False)
