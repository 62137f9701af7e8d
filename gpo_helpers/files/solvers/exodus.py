"""Exodus II, which is a way of naming the variables of a NetCDF file."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpo_helpers.files import views
from gpo_helpers.files.arrays import OPAQUE, Piece, Variable, Variables
from gpo_helpers.files.formats import netcdf
from gpo_helpers.files.guards import Refusal, require_room

COORDINATES = ("coord", "coordx", "coordy", "coordz")
# From the first letters of an element's type to meshio's name and the number of corners.
CELLS = {
    "SPH": ("vertex", 1), "BAR": ("line", 2), "BEA": ("line", 2), "EDG": ("line", 2),
    "TRU": ("line", 2), "TRI": ("triangle", 3), "QUA": ("quad", 4), "SHE": ("quad", 4),
    "TET": ("tetra", 4), "PYR": ("pyramid", 5), "WED": ("wedge", 6), "HEX": ("hexahedron", 8),
}  # fmt: skip
# Exodus counts the upright edges before the top ones, and a brick's center before its faces.
BRICK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
NODE_ORDER = {"hexahedron20": BRICK[:20], "hexahedron27": BRICK}


def fits(stored: Variables) -> bool:
    axes = {axis for variable in stored.values() for axis in variable.axes}
    return "time_whole" in stored and "num_nodes" in axes


def variables(path: Path, stored: Variables) -> Variables:
    """The fields under the solver's names. The stored variables can still be named."""
    blocks = sorted(int(name[7:]) for name in stored if re.fullmatch(r"connect\d+", name))
    with netcdf.opened(path) as file:
        kinds = [getattr(file[f"connect{b}"], "elem_type", "") for b in blocks]
        at_nodes, in_elements = _names(file, "name_nod_var"), _names(file, "name_elem_var")
    coordinates = [stored[name] for name in COORDINATES if name in stored]
    read = partial(_read_mesh, coordinates, [stored[f"connect{b}"] for b in blocks])
    mesh, times = (Piece(read, partial(_blocks, kinds)),), stored["time_whole"]

    fields = {}
    for i, name in enumerate(at_nodes, 1):
        fields[name] = stored.get(f"vals_nod_var{i}") or _layer(stored["vals_nod_var"], i - 1)
    for i, name in enumerate(in_elements, 1):
        keys = [f"vals_elem_var{i}eb{b}" for b in blocks]
        if parts := [stored[key] for key in keys if key in stored]:
            fields[f"cells/{name}" if name in fields else name] = views.concatenate(parts, 1)
    found = {"mesh": replace(OPAQUE, mesh=mesh), "time": times}
    for name, field in fields.items():
        found[name] = replace(field, time_axis=0, times=times, mesh=mesh)
    others = {name: v for name, v in stored.items() if name not in found}
    return found | {name: replace(v, auxiliary=True, mesh=mesh) for name, v in others.items()}


def _names(file: Any, key: str) -> list[str]:
    if key not in file.variables:
        return []
    require_room(repr(key), file[key].size, "Write the file again.")
    file[key].set_auto_chartostring(False)
    rows = np.ma.getdata(file[key][:])
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _layer(values: Variable, i: int) -> Variable:
    """Older files keep all nodal fields in one array, (time, field, node)."""
    k, _, n = values.shape
    return views.arranged(views.cut(values, (slice(0, k), slice(i, i + 1), slice(0, n))), [0, 2])


def _read_mesh(coordinates: list[Variable], cells: list[Variable]) -> list[np.ndarray]:
    return [np.vstack([x.whole() for x in coordinates]).T, *(block.whole() for block in cells)]


def _blocks(kinds: list[str], *cells: np.ndarray) -> list[tuple[str, np.ndarray]]:
    blocks = []
    for kind, nodes in zip(kinds, cells, strict=True):
        if kind[:3].upper() not in CELLS:
            raise Refusal(f"Elements of type {kind!r} are not supported. Export the mesh as VTU.")
        name, corners = CELLS[kind[:3].upper()]
        name += str(nodes.shape[1]) if nodes.shape[1] != corners else ""
        blocks.append((name, nodes[:, NODE_ORDER.get(name, slice(None))] - 1))
    return blocks
