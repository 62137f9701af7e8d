"""Variables made of others. Nothing is read until a part is asked for."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from gpo_helpers.base.progress import progress
from gpo_helpers.files.arrays import Box, Variable
from gpo_helpers.files.guards import naming, parsing

FEW = 16  # parts that are read without a progress bar, since making one has its cost


def guarded(variable: Variable, path: Path) -> Variable:
    """A variable whose errors name its file."""
    return replace(variable, read=partial(_read_guarded, variable, path))


def _read_guarded(variable: Variable, path: Path, box: Box) -> np.ndarray:
    with naming(path), parsing():
        return variable.read(box)


def cut(variable: Variable, window: Box) -> Variable:
    """A box of a variable."""
    shape = tuple(part.stop - part.start for part in window)
    return replace(variable, shape=shape, read=partial(_read_cut, variable, window))


def _read_cut(variable: Variable, window: Box, box: Box) -> np.ndarray:
    pairs = zip(window, box, strict=True)
    return variable.read(tuple(slice(w.start + b.start, w.start + b.stop) for w, b in pairs))


def arranged(variable: Variable, axes: Sequence[int | None]) -> Variable:
    """These axes, in this order. None adds one of length 1, and those left out have length 1."""

    def moved(lengths: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(1 if axis is None else lengths[axis] for axis in axes)

    read = partial(_read_arranged, variable, axes)
    chunks = moved(variable.chunks) if variable.chunks else None
    return Variable(moved(variable.shape), variable.dtype, read, variable.partial, chunks=chunks)


def _read_arranged(variable: Variable, axes: Sequence[int | None], box: Box) -> np.ndarray:
    slices, stored = dict(zip(axes, box, strict=True)), range(len(variable.shape))
    values = variable.read(tuple(slices.get(axis, slice(0, 1)) for axis in stored))
    kept = [axis for axis in axes if axis is not None]
    values = np.moveaxis(values, kept, range(len(kept)))
    return values.reshape([part.stop - part.start for part in box])


def concatenate(parts: Sequence[Variable], axis: int) -> Variable:
    """Variables that follow each other along an axis."""
    edges = [0, *accumulate(part.shape[axis] for part in parts)]
    shape = list(parts[0].shape)
    shape[axis] = edges[-1]
    dtype = np.result_type(*{part.dtype for part in parts})
    read = partial(_read_concatenated, parts, edges, axis)
    lazy = all(part.partial for part in parts)
    return Variable(tuple(shape), dtype, read, lazy, chunks=parts[0].chunks)


def _read_concatenated(
    parts: Sequence[Variable], edges: list[int], axis: int, box: Box
) -> np.ndarray:
    start, stop = box[axis].start, box[axis].stop
    needed = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
    values, inner = [], list(box)
    for i in progress(needed, "Reading") if len(needed) > FEW else needed:
        inner[axis] = slice(max(start - edges[i], 0), min(stop, edges[i + 1]) - edges[i])
        values.append(parts[i].read(tuple(inner)))
    return np.concatenate(values, axis)


def stack(steps: Sequence[Variable]) -> Variable:
    """Snapshots of one shape as one variable, with time first."""
    rows = [arranged(step, [None, *range(len(step.shape))]) for step in steps]
    return replace(concatenate(rows, 0), time_axis=0)
