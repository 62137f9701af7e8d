"""XDMF: an XML index of arrays that lie in HDF5 files, in raw files or in the index itself.

meshio's reader sees only the last series of a file, and reads every field of a step at once.
"""

import math
import re
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np

from gpo_helpers.files import views
from gpo_helpers.files.arrays import OPAQUE, Box, Listing, Piece, Variable, Variables
from gpo_helpers.files.formats import hdf5, npy
from gpo_helpers.files.guards import Refusal, companion, naming, parsing
from gpo_helpers.files.solvers import steps
from gpo_helpers.files.solvers.steps import Step

KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
ENDIAN = {"Big": ">", "Little": "<"}
CHECKPOINT = "a FEniCS checkpoint, in the solver's own numbering; write it with XDMFFile.write"


def variables(path: Path) -> Listing:
    index = _Index(path, parse(path).getroot())  # fetches no DTD, entity or included file
    if any(link.get("href") for link in index.root.iterfind(".//{*}include")):
        raise Refusal("It includes other XML files, which are never opened. Read those as a list.")
    grids = index.root.findall(".//Grid[@CollectionType='Temporal']")
    series = [(grid.get("Name", ""), index.series(grid)) for grid in grids]
    if not series:
        grids = index.root.findall("Domain/Grid")
        series = [(grid.get("Name", ""), [index.step(grid)]) for grid in grids]
    return steps.variables(series)


def index_of(path: Path) -> Path | None:
    """The XDMF file beside an HDF5 file that refers to it."""
    beside = (path.with_suffix(suffix) for suffix in (".xdmf", ".xmf"))
    files = (file for file in beside if file != path and file.is_file())
    return next((file for file in files if path.name.encode() in file.read_bytes()), None)


@dataclass
class _Index:
    path: Path
    root: Element
    files: dict[str, Variables] = field(default_factory=dict)
    meshes: dict[tuple[Element, ...], Piece] = field(default_factory=dict)
    targets: dict[str, Element | None] = field(default_factory=dict)  # a search reads all steps

    def series(self, collection: Element) -> list[Step]:
        found = [self.step(grid) for grid in collection.findall("Grid")]
        if (listed := collection.find("Time[@TimeType='List']/DataItem")) is not None:
            times = self.array(listed).whole().ravel()
            found = [replace(step, time=t) for step, t in zip(found, times, strict=True)]
        return [replace(step, label=f"step {j}") for j, step in enumerate(found)]

    def step(self, grid: Element) -> Step:
        stamp = grid.find(".//Time[@Value]")
        time = None if stamp is None else float(stamp.attrib["Value"])
        if pieces := grid.findall("Grid"):
            return Step.of("", time, [self.step(piece) for piece in pieces])
        geometry, topology = self.part(grid, "Geometry"), self.part(grid, "Topology")
        kind = topology.get("TopologyType") or topology.get("Type", "")
        if (geometry, topology) not in self.meshes:
            points = [self.array(item) for item in geometry.findall("DataItem")]
            cells = [self.array(item) for item in topology.findall("DataItem")]
            layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
            read = partial(_read_mesh, layout, points, cells)
            self.meshes[geometry, topology] = Piece(read, partial(_blocks, kind))
        fields: Variables = {}
        for attribute in sorted(grid.findall("Attribute"), key=lambda a: a.get("Center") == "Cell"):
            name = attribute.get("Name", "")
            fields[f"cells/{name}" if name in fields else name] = self.values(attribute, kind)
        return Step("", time, fields, (self.meshes[geometry, topology],))

    def part(self, grid: Element, tag: str) -> Element:
        """A grid's geometry or topology: its own, that of a grid it points to, or the first."""
        pointers = (link.get("xpointer", "") for link in grid.findall("{*}include"))
        paths = (re.match(r"xpointer\((.*)/\*", pointer) for pointer in pointers)
        for owner in (grid, *(self.find(path[1]) for path in paths if path)):
            if owner is not None and (part := owner.find(tag)) is not None:
                return self.target(part)
        return self.target(next(self.root.iter(tag)))

    def find(self, xpath: str) -> Element | None:
        if xpath not in self.targets:
            # ElementTree would count [1] among all siblings, and finds the first match anyway.
            relative = "." + xpath.strip().removeprefix("/Xdmf").replace("][1]", "]")
            self.targets[xpath] = self.root.find(relative)
        return self.targets[xpath]

    def target(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        xpath = element.text or "" if reference == "XML" else reference
        if (found := self.find(xpath)) is None:
            raise LookupError(f"nothing is at {xpath.strip()}")
        return self.target(found)

    def values(self, attribute: Element, topology: str) -> Variable:
        """A field, with its components first."""
        if attribute.get("ItemType") == "FiniteElementFunction":
            return replace(OPAQUE, fault=CHECKPOINT)
        array = self.array(attribute.findall("DataItem")[0])
        axes = [axis for axis, length in enumerate(array.shape) if length > 1] or [0]
        if not topology.lower().endswith("mesh"):  # unstructured: one axis counts the points
            axes = [*axes[1:], axes[0]]
        elif (attribute.get("AttributeType") or attribute.get("Type", "Scalar")) != "Scalar":
            axes = [axes[-1], *axes[:-1]]
        return replace(views.arranged(array, axes), auxiliary=attribute.get("Center") == "Grid")

    def array(self, item: Element) -> Variable:
        item = self.target(item)
        if (kind := item.get("ItemType", "Uniform")) == "HyperSlab":
            window, source = map(self.array, item.findall("DataItem"))
            starts, strides, counts = window.whole().reshape(3, -1).astype(int).tolist()
            if set(strides) == {1}:
                return views.cut(source, tuple(map(slice, starts, np.add(starts, counts).tolist())))
        if kind != "Uniform":
            raise Refusal(f"Its DataItem of type {kind} is not supported. Write plain arrays.")
        shape, text = tuple(map(int, item.attrib["Dimensions"].split())), (item.text or "").strip()
        if (form := item.get("Format", "XML")) == "XML":
            return Variable.of(np.array(text.split(), float).reshape(shape))
        if form == "HDF":
            name, key = text.rsplit(":", 1)
            return self.dataset(name, key, shape)
        letter = KINDS[number := item.get("NumberType") or item.get("DataType", "Float")]
        size = item.get("Precision", "1" if "Char" in number else "4")
        dtype = np.dtype(ENDIAN.get(item.get("Endian", ""), "=") + letter + size)
        file = companion(self.path, text)
        read = partial(npy.read_raw, file, int(item.get("Seek", 0)), shape, False, dtype)
        return Variable(shape, dtype, read, True)

    def dataset(self, name: str, key: str, shape: tuple[int, ...]) -> Variable:
        file = companion(self.path, name)
        with naming(file), parsing():
            if name not in self.files:
                self.files[name] = dict(hdf5.variables(file))
            stored = self.files[name].get(key.strip("/"), OPAQUE)
            if stored is OPAQUE or stored.size != math.prod(shape):
                raise Refusal(f"It has no {key} of shape {shape}. Use the file of the same run.")
        stored = views.guarded(stored, file)
        if stored.shape == shape:
            return stored
        return Variable(shape, stored.dtype, partial(_read_as, stored, shape), True, chunks=shape)


def _read_as(stored: Variable, shape: tuple[int, ...], box: Box) -> np.ndarray:
    return stored.whole().reshape(shape)[box]


def _read_mesh(layout: str, points: list[Variable], cells: list[Variable]) -> list[np.ndarray]:
    parts = [variable.whole().ravel() for variable in points]
    if layout in ("XY", "XYZ"):
        coordinates = parts[0].reshape(-1, len(layout))
    else:  # one array for each coordinate, or what spans a structured grid
        coordinates = np.column_stack(parts) if cells else np.concatenate(parts)
    return [coordinates, *(variable.whole() for variable in cells)]


def _blocks(kind: str, *cells: np.ndarray) -> list[tuple[str, np.ndarray]]:
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    if kind.lower() == "mixed":
        return [(b.type, b.data) for b in translate_mixed_cells(cells[0].ravel().astype(int))]
    name = xdmf_to_meshio_type.get(kind.capitalize())
    if name is None or not cells:
        raise Refusal(f"A mesh of type {kind!r} is not supported. Export the mesh as VTU.")
    return [(name, cells[0])]
