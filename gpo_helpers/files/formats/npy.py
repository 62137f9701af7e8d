"""NumPy's .npy and .npz files. Arrays of objects are pickles, and are never opened."""

import math
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from gpo_helpers.files.arrays import OPAQUE, Box, Listing, Variable

PICKLED = replace(
    OPAQUE, auxiliary=True, fault="pickled objects, which are never opened; save plain arrays"
)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


def npy(path: Path) -> Listing:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        read = partial(read_raw, path, file.tell(), shape, fortran, dtype)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    if missing > 0 and not dtype.hasobject:
        raise EOFError(f"it is {missing / 1e9:,.3g} GB short of an array of shape {shape}")
    yield path.stem, PICKLED if dtype.hasobject else Variable(shape, dtype, read, True, fortran)


def read_raw(
    path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype, box: Box
) -> np.ndarray:
    """One read for each contiguous run. A memory map would keep the file's pages resident."""
    if fortran:
        return read_raw(path, offset, shape[::-1], False, dtype, box[::-1]).T
    values = np.empty([part.stop - part.start for part in box], dtype)
    cut = max((axis for axis, n in enumerate(shape) if values.shape[axis] < n), default=0)
    starts = np.zeros(1, np.int64)
    for axis, part in enumerate(box):
        index = np.arange(part.start, part.stop if axis < cut else part.start + 1)
        starts = np.add.outer(starts * shape[axis], index).ravel()
    with path.open("rb") as file:
        for start, run in zip(starts, values.reshape(len(starts), -1).view(np.uint8), strict=True):
            file.seek(offset + int(start) * dtype.itemsize)
            if file.readinto(run.data) < run.size:
                raise EOFError(f"{path.name} ends before its array does")
    return values


def npz(path: Path) -> Listing:
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file)
                variable = Variable(shape, dtype, partial(_read_npz, path, member))
                yield member.removesuffix(".npy"), PICKLED if dtype.hasobject else variable


def _read_npz(path: Path, member: str, box: Box) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[member][box]
