"""NetCDF files, classic and 4, through the library netCDF4."""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpo_helpers.files.arrays import OPAQUE, Box, Listing, Variable
from gpo_helpers.files.guards import Refusal

MARKS = {"_FillValue", "missing_value"}
LIMITS = {"valid_range", "valid_min", "valid_max"}
PACKING = {"scale_factor", "add_offset"}
REMEDY = "Cut or fill them, as with xarray's isel or fillna."
CLOCKS = ("t", "time", "times")  # the attributes that count as variables
ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # by a classic type's number
LONGEST_NAME = 256  # the library copies names into buffers of this size
_LOCK = threading.RLock()  # the library crashes if two threads are inside it


def classic(path: Path) -> Listing:
    """The library reads zeros past the end of a classic file, and trusts its header."""
    if (missing := _classic_size(path) - path.stat().st_size) > 0:
        raise EOFError(f"it is {missing:,} bytes short of what its header lists")
    return variables(path)


def variables(path: Path) -> Listing:
    with opened(path) as file:
        return iter(list(_group(path, file, "")))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import netCDF4

    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "WARNING")  # of types and attributes that it passes over
        with netCDF4.Dataset(path.absolute()) as file:  # an absolute path is never a URL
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
        variable = Variable(
            stored.shape,
            np.dtype(float),
            partial(_read, path, prefix + name),
            partial=True,
            chunks=tuple(chunks) if isinstance(chunks, list) else None,
            axes=() if "phony_dim" in "".join(stored.dimensions) else stored.dimensions,
            unit=unit if usual else f"{unit}, by the calendar {calendar}",
            auxiliary=name in grids or str(attributes.get("dtype")) == "bool",
        )
        yield prefix + name, variable
    for name, value in group.__dict__.items():
        if name.lower() in CLOCKS and name not in group.variables:
            yield prefix + name, Variable.of(np.asarray(value))
    for name, inner in group.groups.items():
        yield from _group(path, inner, f"{prefix}{name}/")


def _read(path: Path, name: str, box: Box) -> np.ndarray:
    with opened(path) as file:
        stored = file[name]
        notes = stored.__dict__
        # Bytes have no default fill, and netCDF4 1.7.4 fails to mask unsigned ones without a fill.
        if stored.dtype.itemsize > 1 or MARKS & set(notes):
            values = _complete(name, stored, box)
            if not PACKING & set(notes):
                return values
            del values  # the library may have rounded them to float32
        stored.set_auto_maskandscale(False)
        return decoded(name, np.asarray(stored[box or ...]), notes)


def _complete(name: str, stored: Any, box: Box) -> np.ndarray:
    """The values as the library reads them, unless it finds that some are missing."""
    notes = stored.__dict__
    if PACKING & set(notes) and LIMITS & set(notes) and not _limits(stored.dtype, notes):
        stored.set_auto_mask(False)
    values = stored[box or ...]
    if np.ma.is_masked(values) and not _only_saturated(stored, values.mask):
        first = np.unravel_index(np.argmax(values.mask), values.shape)
        places = zip(stored.dimensions, box, first, strict=True)
        where = ", ".join(f"{axis}={part.start + i}" for axis, part, i in places)
        raise Refusal(
            f"{name!r} has missing values, the first at index [{where}]. They were never "
            f"written, or are NaN, the fill value or outside the valid range. {REMEDY}"
        )
    return np.ma.getdata(values)


def decoded(name: str, raw: np.ndarray, notes: Mapping[str, Any]) -> np.ndarray:
    """What stored numbers stand for, with NaN for a fill value. Plain HDF5 has these rules too."""
    dtype = raw.dtype
    if dtype.kind == "i" and "true" in str(notes.get("_Unsigned")).lower():
        dtype = np.dtype(dtype.str.replace("i", "u"))
    values = raw.view(dtype)
    for key, limits in _limits(raw.dtype, notes).items():
        low, high = limits.view(dtype)[[0, -1]]
        below = key != "valid_max" and (values < low).any()
        if below or (key != "valid_min" and (values > high).any()):
            raise Refusal(f"{name!r} has missing values, beyond its {key}. {REMEDY}")
    for mark in MARKS & set(notes):
        values = np.where(np.isin(raw, notes[mark]), np.nan, values)
    if PACKING & set(notes):
        values = values * notes.get("scale_factor", 1.0) + notes.get("add_offset", 0.0)
    return values


def _limits(dtype: np.dtype, notes: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The limits of the stored numbers. Floats beside packed integers are in physical units."""
    kinds = "iu" if dtype.kind in "iu" and PACKING & set(notes) else "iuf"
    given = {key: np.ravel(notes[key]) for key in LIMITS & set(notes)}
    typed = {key: x.astype(dtype) for key, x in given.items() if x.dtype.kind in kinds}
    return {key: x for key, x in typed.items() if np.array_equal(x, given[key])}


def _only_saturated(stored: Any, mask: np.ndarray) -> bool:
    """The default fill of an integer is also the end of its range, which packed values reach.

    A writer may switch it off. Otherwise, what was never written fills whole lines, or the end of
    one.
    """
    if stored.dtype.kind == "f" or (MARKS | LIMITS) & set(stored.ncattrs()):
        return False
    if stored.get_fill_value() is None:
        return True
    lines = (mask.all(axis).any() for axis in range(mask.ndim) if mask.shape[axis] > 1)
    return not (mask.ravel()[-2:].all() or any(lines))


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
