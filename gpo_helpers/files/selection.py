"""From one file, and the arguments of `read_snapshots`, to the snapshots that it holds."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpo_helpers.base import checks
from gpo_helpers.base.checks import Array
from gpo_helpers.base.memory import require_memory
from gpo_helpers.files import choice, containers, tables, views
from gpo_helpers.files.arrays import Field, StoredSnapshots, Variable, Variables
from gpo_helpers.files.choice import TABLE
from gpo_helpers.files.formats.text import Table, read_table
from gpo_helpers.files.guards import naming
from gpo_helpers.files.names import COUNTER, SPACE, TIME, listing, lookup, means
from gpo_helpers.files.solvers import xdmf

NO_NUMBERS = "no array of numbers"
LABELS = (SPACE, TIME, COUNTER)  # names of what accompanies a snapshot


@dataclass(frozen=True)
class Request:
    """The arguments of `read_snapshots` that say how to read a file."""

    names: list[str] | None
    clock: str | Array | float | None  # a name, the user's own times, or their step
    time_axis: int | None
    order: str
    header: bool | None
    index: bool | None
    decimal: str | None
    several: bool  # whether there are more files, so that this one may be a single snapshot

    @property
    def timed(self) -> bool:
        """Whether the user's times replace those of the file."""
        return not (self.clock is None or isinstance(self.clock, str))


@dataclass(frozen=True)
class Selection:
    """The snapshots of one file."""

    file: Path
    names: list[str]
    snapshots: StoredSnapshots
    t: Array | None  # the file's own times, which may still repeat
    unit: str


def select(file: Path, request: Request) -> Selection:
    with naming(file):
        found = containers.variables(file)
        if found is None or request.header or request.index:
            return _select(file, *_from_table(file, found, request))
        try:
            return _select(file, found, request)
        except ValueError as error:
            message = str(error).removeprefix(f"{file.name}: ") + _contents(found)
            if index := xdmf.index_of(file):
                message = f"Read {index.name}, which has the times and the mesh. {message}"
            raise ValueError(message) from error.__cause__


def _select(file: Path, found: Variables, request: Request) -> Selection:
    clock, names = request.clock, request.names
    if isinstance(clock, str):
        clock = lookup("time", clock, found)
    names = names and [lookup("states", name, found) for name in names]
    if request.time_axis is None:
        found = choice.with_named_axes(found, clock)
    if request.several and request.time_axis is None and not _is_run(found, clock):
        found, names, clock = _as_one_snapshot(found, names, clock)
    elif request.several and request.timed:  # the user's times are those of all files
        clock = None if choice.own_times(found) and request.time_axis is None else 1.0
    names, times = choice.states_and_times(found, names, clock)
    t = None if times is None else checks.real_array("the time", times.whole()).ravel()
    k = clock.size if isinstance(clock, np.ndarray) else None if t is None else t.size
    axes = [choice.time_axis(name, found, k, request.time_axis) for name in names]
    fields = [Field(found[n], axis, request.order) for n, axis in zip(names, axes, strict=True)]
    if len(lengths := {field.variable.shape[field.time_axis] for field in fields}) > 1:
        raise ValueError(f"states={names} have unequal numbers of snapshots: {lengths}.")
    if "*" in names[0] and (index := xdmf.index_of(file)):
        warnings.warn(f"Ordered {names[0]!r} by name. {index.name} has its times.", stacklevel=2)
    return Selection(file, names, StoredSnapshots(tuple(fields)), t, times.unit if times else "")


def _from_table(file: Path, found: Variables | None, request: Request) -> tuple[Variables, Request]:
    """A table's states and times, as the variables of any other file."""
    axis, columns, clock = request.time_axis, None if found else request.names, request.clock
    if found:
        table = _matrix(found, request.names)
    else:
        table = read_table(file, request.decimal, request.header)
    if axis is not None:
        axis = choice.valid_axis(TABLE, table.values.shape, axis)
    if request.several and axis is None and tables.is_one_snapshot(table, clock):
        states, t = tables.one_snapshot(table, columns, clock, request.index)
    else:
        states, t = tables.interpret(table, columns, clock, axis, request.header, request.index)
    found = {TABLE: states} if t is None else {TABLE: states, "time": Variable.of(t)}
    return found, replace(request, names=[TABLE], clock=clock if request.timed else None)


def _matrix(found: Variables, names: list[str] | None) -> Table:
    """A stored matrix with times in its first row or column is a table too."""
    names = [lookup("states", name, found) for name in names or []]
    names = names or [name for name, variable in found.items() if variable.dimensions == 2]
    if len(names) != 1 or len(found[names[0]].shape) != 2 or not found[names[0]].numeric:
        raise ValueError(f"header and index need one matrix, named by states=.{_contents(found)}")
    values = load(StoredSnapshots((Field(found[names[0]], 1, "C"),)), repr(names[0]))
    return Table(values, None, [], {})


def _contents(found: Variables) -> str:
    items = [
        f"{name!r} {v.shape if v.numeric else f'({v.fault or NO_NUMBERS})'}"
        for name, v in found.items()
        if not v.mesh or v.time_axis is not None or v.fault
    ]
    return f" The file holds {listing(items) or 'only a mesh'}."


def _is_run(found: Variables, clock: object) -> bool:
    """Whether one of several files has an axis of time."""
    clocks = choice.sure_times(found, clock)
    arrays = [found[name] for name in found if name not in clocks and found[name].numeric]
    clocks = [name for name in clocks if found[name].size > 1]
    if clock is None and not any(means(TIME, name) for name in found):  # times by another name
        return any(array.dimensions > 1 for array in arrays)
    settled = any(array.time_axis is not None and "*" not in name for name, array in found.items())
    return settled or any(choice.fits(array, found[name]) for array in arrays for name in clocks)


def _as_one_snapshot(
    found: Variables, names: list[str] | None, clock: str | Array | float | None
) -> tuple[Variables, list[str] | None, str | float]:
    """The arrays of a file that holds one snapshot, with an axis of time; and that time."""
    arrays = names or [name for name, v in found.items() if v.dimensions and not v.auxiliary]
    labels = [name for name in arrays if name != "T" and any(means(k, name) for k in LABELS)]
    arrays = names or [name for name in arrays if name not in labels] or arrays
    steps = {name: views.stack([found[name]]) for name in arrays if found[name].numeric}
    if not names and len(arrays) != 1:
        raise choice.undecided(arrays)
    if not (clock is None or isinstance(clock, str)):
        return found | steps, arrays, 1.0
    stamps = [name for name, v in found.items() if v.numeric and v.size == 1 and means(TIME, name)]
    stamps = [clock] if clock else [name for name in stamps if name != "T"] or stamps
    if not stamps:
        raise ValueError(
            "The file gives no time. Name the variable that has it with time=, or give the times "
            "as time= or their step as dt=. If it holds several snapshots, also pass time_axis=."
        )
    return found | steps, arrays, choice.nearest_times(found, stamps, arrays[0])


def load(snapshots: StoredSnapshots, name: str) -> np.ndarray:
    n, k = snapshots.shape
    remedy = "Pass lazy=True, which reads piece by piece. Save a .npz or MATLAB file as HDF5 first."
    require_memory(f"{name}, {n:,} × {k:,},", n * k * snapshots.dtype.itemsize, remedy, copies=2)
    values = snapshots[:, :]
    if values.dtype.kind != "c":
        return checks.real_array(name, values)
    real, imaginary = checks.real_array(name, values.real), checks.real_array(name, values.imag)
    single = np.array_equal(values[:, -1], values[:, -1].astype(np.complex64))
    noise = 10 * np.finfo(np.float32).eps if single else checks.IMAGINARY_NOISE
    return real.copy() if np.abs(imaginary).max() <= noise * np.abs(real).max() else values
