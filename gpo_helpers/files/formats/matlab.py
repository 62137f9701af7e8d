"""MATLAB files up to version 7. Members are `s/u` in a struct and `c/1` in a cell array."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabOpaque, loadmat, whosmat

from gpo_helpers.files.arrays import OPAQUE, Box, Listing, Variable
from gpo_helpers.files.guards import require_room

NUMBERS = re.compile(r"double|single|u?int\d+")
HEAD = 4096  # bytes of a variable that hold its class, shape and name
ARRAY, COMPRESSED = 14, 15  # types of element
PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and of text
CELL, STRUCT, CHARACTERS, SPARSE, FUNCTION, OBJECT = 1, 2, 4, 5, 16, 17  # classes of array
COMPLEX = 0x800  # a flag beside the class

Loader = Callable[..., np.ndarray]


def variables(path: Path) -> Listing:
    for name, shape, kind, load in _entries(path):
        if NUMBERS.fullmatch(kind):  # only reading tells whether it is complex
            yield name, Variable(shape, np.dtype(float), partial(_read, load))
        elif kind in ("struct", "cell"):
            yield from _unpack(name, load)
        elif name:
            yield name, OPAQUE


def _entries(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, Loader]]:
    """`whosmat`, one variable at a time, because it fails on an object."""
    with path.open("rb") as file:
        banner = file.read(128)
        if b"\0" in banner[:4]:  # version 4, which has neither objects nor compression
            for name, shape, kind in whosmat(file):
                yield name, shape, kind, partial(_load, path, name)
            return
        if len(banner) < 128:
            raise EOFError("it ends inside its header")
        order = "<" if banner.endswith(b"IM") else ">"
        while tag := file.read(8):
            start, (kind, stored) = file.tell() - 8, struct.unpack(f"{order}II", tag)
            head = _element(tag + file.read(min(stored, HEAD)), order, HEAD)
            size, flags = struct.unpack_from(f"{order}4xI8xI", head)
            if flags & 0xFF != OBJECT:
                name, shape, kind = whosmat(io.BytesIO(banner + head[: 8 + size]))[0]
                load = partial(_load_checked, path, name, order, start, stored, size)
                yield name, shape, kind, load
            file.seek(start + 8 + stored)


def _element(stored: bytes, order: str, most: int) -> bytes:
    if struct.unpack_from(f"{order}I", stored)[0] != COMPRESSED:
        return stored
    return zlib.decompressobj().decompress(stored[8:], most)


def _load_checked(
    path: Path, name: str, order: str, start: int, stored: int, size: int, **options: bool
) -> np.ndarray:
    require_room(repr(name), max(size, stored), "Save it with -v7.3, and pass lazy=True.")
    with path.open("rb") as file:
        content = file.read(128)
        file.seek(start)
        content += _element(file.read(8 + stored), order, 9 + size)  # reaches the checksum
    _check(memoryview(content)[136:], order)
    return _load(io.BytesIO(content), name, **options)


def _check(array: memoryview, order: str) -> None:
    """SciPy crashes the process on an element of unknown type, or on one that is absent."""
    types, at = [], 0
    while at < len(array):
        kind, size = struct.unpack_from(f"{order}II", array, at)
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # short data are in the tag
        if kind == ARRAY and size:
            _check(array[at + 8 : at + 8 + size], order)
        types.append(kind)
        at += 8 + size + -size % 8
    flags, length = struct.unpack_from(f"{order}8xI8xI", array)
    if (kind := flags & 0xFF) in (CELL, STRUCT):
        count = math.prod(struct.unpack_from(f"{order}{length // 4}I", array, 24))
        sound = count <= max(types.count(ARRAY), HEAD)  # a struct may have no fields
    elif CHARACTERS <= kind < FUNCTION:  # flags, shape, name, and the parts of the values
        parts = 4 + 2 * (kind == SPARSE) + bool(flags & COMPLEX)
        sound = len(types) >= parts and ARRAY not in types
    else:
        sound = True
    if not (sound and PLAIN | {ARRAY} >= set(types)):
        raise EOFError("an array lacks a part, or has one of unknown type")


def _load(file: Path | io.BytesIO, name: str, **options: bool) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        return loadmat(file, variable_names=[name], appendmat=False, **options)[name]


def _read(load: Loader, box: Box) -> np.ndarray:
    return load()[box]


def _unpack(name: str, load: Loader) -> Listing:
    members = dict(_members(name, load()))
    if any(member.dtype == np.uint8 and member.dimensions for member in members.values()):
        # Only `mat_dtype` tells a logical from a small number, but it drops imaginary parts.
        typed = _members(name, load(mat_dtype=True))
        members |= {key: OPAQUE for key, member in typed if member.dtype == bool}
    yield from members.items()


def _members(name: str, value: Any) -> Listing:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        yield name, OPAQUE
    elif not value.dtype.hasobject:
        yield name, Variable.of(value)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _members(f"{name}/{field}", value[field].item())
    else:
        for i, item in enumerate(value.ravel("F"), 1):
            yield from _members(f"{name}/{i}", np.array(item) if value.dtype.names else item)
