"""The variables of NumPy, MATLAB and HDF5 files, listed without reading their values."""

import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpo_helpers.base.memory import require_memory
from gpo_helpers.files.arrays import Box, Variable
from gpo_helpers.files.guards import parsing

Listing = Iterator[tuple[str, Variable]]

OPAQUE = Variable.of(np.empty((), object))  # stands for text, objects and sparse matrices
MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+")
COMPLEX_PARTS = {("real", "imag"), ("re", "im"), ("r", "i")}
SHORTEST_SERIES = 4  # fewer numbered arrays are taken for fields, such as u1, u2, u3
FOREIGN = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "is compressed. Unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which could run code "
    "when it is opened. Save the arrays with np.savez",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "is classic NetCDF. Convert it with `nccopy -k nc4`",
    (b"\xd0\xcf\x11\xe0",): "is a spreadsheet. Save the sheet as CSV",
    (b"# Created by Octave", b"Octave-1-"): "is in Octave's own format. Write it with `save -v7`",
}


def variables(path: Path) -> dict[str, Variable] | None:
    """The arrays in a file by name, or None if it is no container. The content decides."""
    import h5py

    with path.open("rb") as file:
        head = file.read(128)
    for magic, cause in FOREIGN.items():
        if head.startswith(magic):
            raise ValueError(f"The file {cause}.")
    with parsing():
        if head.startswith(b"\x93NUMPY"):
            found = list(_npy(path))
        elif head.startswith(b"PK") and b"\0" in head:
            found = list(_npz(path))
        elif head.startswith((b"\x89HDF", b"MATLAB 7.3 MAT")) or h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                found = list(_hdf5(path, file, "", head.startswith(b"MATLAB"), set()))
        elif head.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and b"\0" in head):
            found = list(_matlab(path))
        else:
            return None
    if not found:
        raise ValueError("The file holds no arrays. If it is a spreadsheet, save it as CSV.")
    members = dict(member for name, variable in found for member in _members(name, variable))
    return dict(_series(members)) | members


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


def _npy(path: Path) -> Listing:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        read = partial(_read_npy, path, file.tell(), shape, fortran, dtype)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    if missing > 0 and not dtype.hasobject:
        raise EOFError(f"it is {missing / 1e9:,.3g} GB short of an array of shape {shape}")
    yield path.stem, OPAQUE if dtype.hasobject else Variable(shape, dtype, read, True, fortran)


def _read_npy(
    path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype, box: Box
) -> np.ndarray:
    """One read for each contiguous run. A memory map would keep the file's pages resident."""
    if fortran:
        return _read_npy(path, offset, shape[::-1], False, dtype, box[::-1]).T
    values = np.empty([part.stop - part.start for part in box], dtype)
    cut = max((axis for axis, n in enumerate(shape) if values.shape[axis] < n), default=0)
    starts = np.zeros(1, np.int64)
    for axis, part in enumerate(box):
        index = np.arange(part.start, part.stop if axis < cut else part.start + 1)
        starts = np.add.outer(starts * shape[axis], index).ravel()
    with parsing(), path.open("rb") as file:
        for start, run in zip(starts, values.reshape(len(starts), -1).view(np.uint8), strict=True):
            file.seek(offset + int(start) * dtype.itemsize)
            if file.readinto(run.data) < run.size:
                raise EOFError(f"{path.name} has become shorter since it was opened")
    return values


def _npz(path: Path) -> Listing:
    def read(member: str, box: Box) -> np.ndarray:
        with parsing(), np.load(path, allow_pickle=False) as archive:
            return archive[member][box]

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _npy_header(file)
                variable = Variable(shape, dtype, partial(read, member))
                yield member.removesuffix(".npy"), OPAQUE if dtype.hasobject else variable


def _matlab(path: Path) -> Listing:
    """MATLAB up to version 7. Members are named `s/u` in a struct and `c/1` in a cell array."""
    from scipy.io import loadmat, whosmat

    def read(name: str, box: Box) -> np.ndarray:
        with parsing():
            return loadmat(path, variable_names=[name], appendmat=False)[name][box]

    def unpack(name: str, value: Any) -> Listing:
        if not isinstance(value, np.ndarray):
            yield name, OPAQUE
        elif not value.dtype.hasobject:
            yield name, Variable.of(value)
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from unpack(f"{name}/{field}", value[field].item())
        else:
            for i, item in enumerate(value.ravel("F"), 1):
                yield from unpack(f"{name}/{i}", np.array(item) if value.dtype.names else item)

    for name, shape, kind in whosmat(path, appendmat=False):
        if MATLAB_NUMBERS.fullmatch(kind):  # only reading tells whether it is complex
            yield name, Variable(shape, np.dtype(float), partial(read, name))
        elif kind in ("struct", "cell"):
            require_memory(repr(name), 8 * math.prod(shape), "Save it with -v7.3.", copies=16)
            yield from unpack(name, read(name, ()))
        else:
            yield name, OPAQUE


def _hdf5(path: Path, node: Any, name: str, matlab: bool, parents: set[Any]) -> Listing:
    """Datasets and numeric attributes. MATLAB 7.3 stores every array with its axes reversed."""
    import h5py

    if node is None or isinstance(node, h5py.Datatype) or node.id in parents:  # None: a dead link
        return
    prefix, parents = f"{name}/" if name else "", parents | {node.id}
    kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
    flip = slice(None, None, -1 if matlab else 1)
    if {"MATLAB_empty", "MATLAB_sparse"} & set(node.attrs):
        yield name, OPAQUE
    elif isinstance(node, h5py.Group):
        for key in node:
            if key not in ("#refs#", "#subsystem#"):
                yield from _hdf5(path, node.get(key), prefix + key, matlab, parents)
    elif matlab and h5py.check_ref_dtype(node.dtype):
        require_memory(repr(name), 8 * node.size, "Save the snapshots as one array.", copies=16)
        for i, reference in enumerate(node[()].flat, 1):
            yield from _hdf5(path, node.file[reference], f"{name}/{i}", matlab, parents)
    elif node.shape is None or not MATLAB_NUMBERS.fullmatch(kind):
        yield name, OPAQUE
    else:
        read = partial(_read_hdf5, Path(node.file.filename), node.name, matlab)
        chunks = node.chunks and node.chunks[flip]
        yield name, Variable(node.shape[flip], node.dtype, read, True, matlab, chunks)
    for key in node.attrs:
        if str(key).lower() in ("t", "time", "times"):
            yield prefix + key, Variable.of(np.asarray(node.attrs[key]))


def _read_hdf5(path: Path, name: str, matlab: bool, box: Box) -> np.ndarray:
    import h5py

    with parsing(), h5py.File(path, "r") as file:
        dataset = file[name]
        values, notes = np.asarray(dataset[box[::-1]].T if matlab else dataset[box]), dataset.attrs
        # NetCDF-4 is HDF5 too, and may mark gaps and pack its values into integers.
        for mark in {"_FillValue", "missing_value"} & set(notes):
            values = np.where(np.isin(values, notes[mark]), np.nan, values)
        if {"scale_factor", "add_offset"} & set(notes):
            values = values * notes.get("scale_factor", 1.0) + notes.get("add_offset", 0.0)
        return values


def _members(name: str, variable: Variable) -> Listing:
    """Records as one complex array, or else as an array for each of their members."""
    names = variable.dtype.names
    if names is None:
        yield name, variable
    elif tuple(member.lower() for member in names) in COMPLEX_PARTS:
        read = partial(_read_complex, variable)
        yield name, replace(variable, dtype=np.dtype(complex), read=read)
    else:
        for member in names:
            dtype, read = variable.dtype[member], partial(_read_member, variable, member)
            part = Variable(variable.shape + dtype.shape, dtype.base, read, variable.partial)
            yield f"{name}/{member}", part


def _read_complex(records: Variable, box: Box) -> np.ndarray:
    values = records.read(box)
    real, imaginary = records.dtype.names or ()
    return values[real] + 1j * values[imaginary]


def _read_member(records: Variable, member: str, box: Box) -> np.ndarray:
    outer = len(records.shape)
    return records.read(box[:outer])[member][(slice(None),) * outer + box[outer:]]


def _series(found: dict[str, Variable]) -> Listing:
    """Arrays saved step by step: `step_0/u`, `step_1/u`, ... as `step_*/u`, with time first."""
    families = defaultdict(list)
    for name, variable in found.items():
        for number in re.finditer(r"\d+(\.\d+)?", name):
            pattern = f"{name[: number.start()]}*{name[number.end() :]}"
            families[pattern].append((float(number[0]), variable))
    timed = any(family[0][1].size == 1 < len(family) for family in families.values())
    for pattern, family in families.items():
        numbers, steps = zip(*sorted(family, key=lambda pair: pair[0]), strict=True)
        alike = all(step.numeric and step.shape == steps[0].shape for step in steps)
        # Without a time for each step, a gap in the numbering would go unnoticed.
        if len(steps) >= SHORTEST_SERIES and alike and (timed or np.ptp(np.diff(numbers)) < 1e-9):
            shape = (len(steps), *steps[0].shape)
            dtype = np.result_type(*{step.dtype for step in steps})
            read = partial(_read_series, steps)
            yield pattern, Variable(shape, dtype, read, steps[0].partial, time_axis=0)


def _read_series(steps: tuple[Variable, ...], box: Box) -> np.ndarray:
    return np.stack([step.read(box[1:]) for step in steps[box[0]]])
