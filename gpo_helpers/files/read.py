"""`read_snapshots`: find the states, the times and the time axis in a file."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpo_helpers.base import checks
from gpo_helpers.base.checks import Array
from gpo_helpers.base.memory import require_memory
from gpo_helpers.files import containers, tables
from gpo_helpers.files.arrays import Field, StoredSnapshots, Variable
from gpo_helpers.files.guards import existing_file, naming
from gpo_helpers.files.names import SPACE, TIME, listing, lookup, means
from gpo_helpers.files.text import Table, read_table

Variables = dict[str, Variable]


def read_snapshots(
    path: str | os.PathLike[str],
    states: str | Sequence[str] | None = None,
    time: str | ArrayLike | None = None,
    *,
    dt: float | None = None,
    time_axis: int | None = None,
    order: str = "C",
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    lazy: bool = False,
) -> tuple[Any, Array]:
    """Read `(states, t)`, of shapes (n, k) and (k,), from MATLAB, NumPy, HDF5 or a text table.

    Most files need only the path. Where more than one reading fits, the error says what the
    file holds and which argument settles it.

    states: the variable that holds the snapshots, or a list of fields to stack. In a table,
        a list of columns or a pattern such as "u*".
    time: the variable or column that holds the times, or the times themselves.
    dt: the step between snapshots, for a file without times. They then start at 0.
    time_axis: the axis of the stored array along which time runs. In a table, 0 is downwards.
    order: how a 2D or 3D field becomes a column. "C" is NumPy's `u.ravel()`, with the last index
        fastest, and "F" is MATLAB's `u(:)`.
    header, index: whether a table's first row of numbers, and its first column, hold times or
        coordinates and not states.
    decimal: a table's decimal mark, "." or ",".
    lazy: leave the states in a .npy, HDF5 or MATLAB 7.3 file, for `fit` to read piece by piece.

    The states are float64, or complex128 if their imaginary part is more than noise.
    """
    file = existing_file(path)
    names = [states] if isinstance(states, str) else states
    if names is not None and not (
        isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)
    ):
        raise TypeError(f"states is {states!r}, but must be a name or a list of names.")
    names = list(names) if names else None
    clock = _clock(time, dt)
    checks.choice("order", order, "CF")
    if decimal is not None:
        checks.choice("decimal", decimal, ".,")
    if time_axis is not None:
        checks.count("time_axis", time_axis, least=-np.iinfo(np.int8).max)
    for name, flag in {"header": header, "index": index, "lazy": lazy}.items():
        if not isinstance(flag, bool | None):
            raise TypeError(f"{name} is {flag!r}, but must be True or False.")

    with naming(file):
        found = containers.variables(file)
        if found is None or header or index:
            table = read_table(file, decimal, header) if found is None else _matrix(found, names)
            if time_axis is not None:
                time_axis = _axis("the table", table.values.shape, time_axis)
            columns = names if found is None else None
            variable, t = tables.interpret(table, columns, clock, time_axis, header, index)
            if t is not None and (clock is None or isinstance(clock, str)):
                clock = _times("the time", Variable.of(t))
            found, names = {"the table": variable}, ["the table"]
        try:
            names, t = _choose(found, names, clock)
            axes = [_time_axis(name, found, t, time_axis) for name in names]
        except ValueError as error:
            raise ValueError(f"{error}{_contents(found)}") from error.__cause__
        fields = [Field(found[name], axis, order) for name, axis in zip(names, axes, strict=True)]
        if len(lengths := {field.variable.shape[field.time_axis] for field in fields}) > 1:
            raise ValueError(f"states={names} have unequal numbers of snapshots: {lengths}.")
        snapshots = StoredSnapshots(tuple(fields))
        if lazy and not all(field.variable.partial for field in fields):
            raise ValueError(
                "lazy=True needs a .npy, HDF5 or MATLAB 7.3 file, which can be read in parts. "
                "Save the snapshots as one of those, or leave lazy out."
            )
        values = snapshots if lazy else _load(snapshots, " and ".join(map(repr, names)))
    return values, t if isinstance(t, np.ndarray) else t * np.arange(snapshots.shape[1])


def _clock(time: Any, dt: Any) -> Any:
    """The user's word on time: a name, an array of times, a step, or None."""
    if dt is not None:
        if time is not None:
            raise ValueError("time and dt are both given. Give the times or their step, not both.")
        return checks.number("dt", dt, above=0)
    if time is None or isinstance(time, str):
        return time
    if np.isscalar(time):
        raise TypeError(
            f"time is {time!r}, but must be a name or an array of times. Give a step as "
            f"dt={time!r}, and a table's column by its name or as in time='column 1'."
        )
    return _times("time", Variable.of(checks.real_array("time", time)))


def _times(name: str, variable: Variable) -> Array:
    require_memory(name, 8 * variable.size, "Name the times with time=.", copies=8)
    values = variable.whole()
    checks.times(values, name)
    return np.array(values.real, float).ravel()


def _matrix(found: Variables, names: list[str] | None) -> Table:
    """A stored matrix with times in its first row or column is a table too."""
    names = [lookup("states", name, found) for name in names or []]
    names = names or [name for name, variable in found.items() if variable.dimensions == 2]
    if len(names) != 1 or len(found[names[0]].shape) != 2 or not found[names[0]].numeric:
        raise ValueError(f"header and index need one matrix, named by states=.{_contents(found)}")
    values = _load(StoredSnapshots((Field(found[names[0]], 1, "C"),)), repr(names[0]))
    return Table(values, None, [], {})


def _contents(found: Variables) -> str:
    items = [
        f"{name!r} {variable.shape if variable.numeric else '(no array of numbers)'}"
        for name, variable in found.items()
    ]
    return "" if "the table" in found else f" The file holds {listing(items)}."


def _choose(found: Variables, names: list[str] | None, clock: Any) -> tuple[list[str], Any]:
    """The names of the fields, and their times or step."""
    if isinstance(clock, str):
        name = lookup("time", clock, found)
        if found[name].dimensions != 1:
            raise ValueError(f"time={name!r} is no vector of times. Give a step as a number, dt=.")
        clock = _times(repr(name), found[name])
    if names:
        names = [lookup("states", name, found) for name in names]
        if unfit := [name for name in names if not found[name].dimensions]:
            raise ValueError(f"states={unfit[0]!r} is no array of numbers that changes in time.")
    arrays = names or [name for name, variable in found.items() if variable.dimensions > 1]
    if not arrays:
        raise ValueError(
            "No array of numbers has two axes or more. Stack vectors with states=[...], and save "
            "Python objects again as plain arrays: they are pickled, so they are never opened."
        )
    clocks = _find_times(found, arrays) if clock is None else []
    if not names:
        lengths = [clock.size] if isinstance(clock, np.ndarray) else [found[c].size for c in clocks]
        arrays = [a for a in arrays if any(_fits(found[a], k) for k in lengths)] or arrays
    if not names and len(arrays) > 1:
        raise ValueError(
            f"The snapshots could be any of {listing([repr(name) for name in arrays])}. Name one "
            f"with states={arrays[0]!r}, or stack fields with states={arrays[:2]}."
        )
    if clock is None:
        name = _nearest_times(found, clocks, arrays[0])
        clock = _times(repr(name), found[name])
        if not means(TIME, name):
            message = f"Took {name!r} for the times, as nothing else fits. Pass time= to confirm."
            warnings.warn(message, stacklevel=3)
    return arrays, clock


def _fits(variable: Variable, k: int) -> bool:
    return k in variable.shape if variable.time_axis is None else k == variable.shape[0]


def _find_times(found: Variables, arrays: list[str]) -> list[str]:
    """The vectors that are named as times, or else those that rise and are no grid."""

    def plausible(name: str) -> bool:
        if means(SPACE, name) or not any(_fits(found[a], found[name].size) for a in arrays):
            return False
        require_memory(repr(name), 8 * found[name].size, "Name the times with time=.", copies=8)
        return tables.rises(found[name].whole().ravel())

    vectors = [name for name, variable in found.items() if variable.dimensions == 1]
    named = [name for name in vectors if means(TIME, name)]
    if len(named) > 1:  # a capital T may be a temperature
        named = [name for name in named if name.split("/")[-1] != "T" or plausible(name)]
    if not (clocks := named or list(filter(plausible, vectors))):
        raise ValueError(
            "No variable looks like the times. Name one with time=, or give the times as time= "
            "or their step as dt=. If they are the first column of a matrix, pass index=True."
        )
    return clocks


def _nearest_times(found: Variables, clocks: list[str], array: str) -> str:
    """Of several vectors of times, the one that is in the array's group and as long as an axis."""

    def kinship(name: str) -> tuple[int, bool]:
        shared = sum(array.startswith(name[: i + 1]) for i, c in enumerate(name) if c == "/")
        return shared, _fits(found[array], found[name].size)

    closest = max(map(kinship, clocks))
    clocks = [name for name in clocks if kinship(name) == closest]
    if len(clocks) > 1:
        raise ValueError(
            f"The times could be any of {listing([repr(name) for name in clocks])}. "
            f"Name them, as in time={clocks[0]!r}."
        )
    return clocks[0]


def _axis(name: str, shape: tuple[int, ...], axis: int) -> int:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"time_axis is {axis}, but {name} has shape {shape}.")
    return axis % len(shape)


def _time_axis(name: str, found: Variables, t: Array | float, given: int | None) -> int:
    variable = found[name]
    shape, label = variable.shape, name if name == "the table" else repr(name)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    ends = axes[:1] + axes[-1:]
    if (given := given if variable.time_axis is None else variable.time_axis) is not None:
        axes = ends = [_axis(label, shape, given)]
    if isinstance(t, np.ndarray):
        if not (axes := [axis for axis in axes if shape[axis] == t.size]):
            where = "no axis" if given is None else f"time_axis={given} is not"
            raise ValueError(
                f"There are {t.size} times, but {label} has shape {shape}: {where} that long. "
                "Check states=, time= and time_axis=."
            )
    else:  # an axis as long as a grid in the file is space
        grids = {v.size for n, v in found.items() if v.dimensions == 1 and means(SPACE, n)}
        axes = [axis for axis in axes if shape[axis] not in grids] or axes
    if len(axes) > 1:
        options = " or ".join(f"time_axis={axis}" for axis in axes)
        raise ValueError(f"Time could run along several axes of {label}, {shape}. Pass {options}.")
    if axes[0] not in ends:
        raise ValueError(
            f"Time runs along a middle axis of {label}, {shape}, so the first may count separate "
            f"runs. If it is part of one state, pass time_axis={axes[0]}."
        )
    return axes[0]


def _load(snapshots: StoredSnapshots, name: str) -> np.ndarray:
    n, k = snapshots.shape
    remedy = "Pass lazy=True, which reads .npy, HDF5 and MATLAB 7.3 files piece by piece."
    require_memory(f"{name}, {n:,} × {k:,},", n * k * snapshots.dtype.itemsize, remedy, copies=2)
    values = snapshots[:, :]
    if values.dtype.kind != "c":
        return checks.real_array(name, values)
    real, imaginary = checks.real_array(name, values.real), checks.real_array(name, values.imag)
    single = np.array_equal(values[:, -1], values[:, -1].astype(np.complex64))
    noise = 10 * np.finfo(np.float32).eps if single else checks.IMAGINARY_NOISE
    return real.copy() if np.abs(imaginary).max() <= noise * np.abs(real).max() else values
