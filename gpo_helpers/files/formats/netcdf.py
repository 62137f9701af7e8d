"""NetCDF files, classic and 4. The library netCDF4 applies their masks and packing."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpo_helpers.files.arrays import OPAQUE, Box, Listing, Variable
from gpo_helpers.files.formats import exodus
from gpo_helpers.files.guards import Refusal

MASKS = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # by a classic type's number
LONGEST_NAME = 256  # the library copies names into buffers of this size
_LOCK = threading.RLock()  # the library crashes if two threads are inside it


def classic(path: Path) -> Listing:
    """The library reads zeros past the end of a classic file, and trusts its header."""
    if (missing := _classic_size(path) - path.stat().st_size) > 0:
        raise EOFError(f"it is {missing:,} bytes short of what its header lists")
    yield from variables(path)


def variables(path: Path) -> Listing:
    with _open(path) as file:
        found = dict(_group(path, file, ""))
        if {"num_nodes", "num_dim"} <= set(file.dimensions) and "time_whole" in found:
            found = exodus.variables(file, found)
    yield from found.items()


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import netCDF4

    with _LOCK, netCDF4.Dataset(path.absolute()) as file:  # an absolute path is never a URL
        yield file


def _group(path: Path, group: Any, prefix: str) -> Listing:
    # Cell bounds and the coordinates of a curved grid have two axes, but are no snapshots.
    notes = [stored.__dict__ for stored in group.variables.values()]
    grids = " ".join(f"{n.get('bounds', '')} {n.get('coordinates', '')}" for n in notes).split()
    for name, stored in group.variables.items():
        if not isinstance(stored.datatype, np.dtype):  # h5py lists records and the like
            continue
        if stored.dtype.kind not in "iuf":
            yield prefix + name, OPAQUE
            continue
        attributes, chunks = stored.__dict__, stored.chunking()
        unit, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", ""))
        usual = calendar in ("", "standard", "gregorian", "proleptic_gregorian")
        yield (
            prefix + name,
            Variable(
                stored.shape,
                np.dtype(float),
                partial(_read, path, prefix + name),
                partial=True,
                chunks=tuple(chunks) if isinstance(chunks, list) else None,
                axes=() if "phony_dim" in "".join(stored.dimensions) else stored.dimensions,
                unit=unit if usual else f"{unit}, by the calendar {calendar}",
                auxiliary=name in grids or str(attributes.get("dtype")) == "bool",
            ),
        )
    for name, value in group.__dict__.items():
        if name.lower() in ("t", "time", "times") and name not in group.variables:
            yield prefix + name, Variable.of(np.asarray(value))
    for name, inner in group.groups.items():
        yield from _group(path, inner, f"{prefix}{name}/")


def _read(path: Path, name: str, box: Box) -> np.ndarray:
    with _open(path) as file:
        stored = file[name]
        try:
            values = stored[box or ...]
        except RuntimeError as error:
            if "filter" not in str(error).lower():
                raise
            raise Refusal(
                f"{name!r} needs a compression filter that is not installed. Point "
                "HDF5_PLUGIN_PATH to its plugin, or write the file with zlib."
            ) from error
        if np.ma.is_masked(values) and _only_saturated(stored, values.mask):
            stored.set_auto_mask(False)
            values = stored[box or ...]
        if np.ma.is_masked(values):
            first = np.unravel_index(np.argmax(values.mask), values.shape)
            places = zip(stored.dimensions, box, first, strict=True)
            where = ", ".join(f"{axis}={part.start + i}" for axis, part, i in places)
            raise Refusal(
                f"{name!r} has missing values, the first at index [{where}]. They were never "
                "written, or are NaN, the fill value or outside the valid range. Cut or fill "
                "them, as with xarray's isel or fillna."
            )
    return np.ma.getdata(values)


def _only_saturated(stored: Any, mask: np.ndarray) -> bool:
    """The default fill of an integer is also the end of its range, which packed values reach.

    Bytes have no default fill. In other integers, what was never written fills whole lines.
    """
    if stored.dtype.kind == "f" or MASKS & set(stored.ncattrs()):
        return False
    lines = (mask.all(axis).any() for axis in range(mask.ndim) if mask.shape[axis] > 1)
    return stored.dtype.itemsize == 1 or not (mask.ravel()[-2:].all() or any(lines))


def in_unit(t: np.ndarray, unit: str, wanted: str) -> np.ndarray:
    """Times such as "hours since 2020-01-02" in another such unit."""
    import netCDF4

    return np.array(netCDF4.date2num(netCDF4.num2date(t, unit), wanted), float)


def _classic_size(path: Path) -> int:
    """The bytes that a classic file must have, from a walk through its header."""
    with path.open("rb") as file:
        version, size = file.read(4)[3], path.stat().st_size
        width = 8 if version == 5 else 4

        def number(length: int = width, most: float = math.inf) -> int:
            value = int.from_bytes(raw := file.read(length))
            if len(raw) < length or value > most:
                raise EOFError("its header is incomplete")
            return value

        def skip(length: int) -> None:
            file.seek(length + -length % 4, 1)

        def entries() -> Iterator[None]:
            skip(4)
            for _ in range(number(most=size)):
                skip(number(most=LONGEST_NAME))
                yield

        def skip_attributes() -> None:
            for _ in entries():
                skip(ITEM_SIZES[number(4)] * number(most=size))

        records, lengths = number(), [number(most=2**62) for _ in entries()]
        skip_attributes()
        fixed, growing = [0], []
        for _ in entries():
            shape = [lengths[number()] for _ in range(number(most=LONGEST_NAME))]
            skip_attributes()
            length = ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
            skip(width)
            start = number(4 if version == 1 else 8)
            if 0 in shape:  # the record dimension
                growing.append((start, length))
            else:
                fixed.append(start + length)
    record = sum(length + (-length % 4 if growing[1:] else 0) for _, length in growing)
    ends = [start + (records - 1) * record + length for start, length in growing if records]
    return max(fixed + ends)
