"""Which variables are the states, which are the times, and along which axis time runs."""

import warnings
from dataclasses import replace

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.files import tables
from gpo_helpers.files.arrays import Variable, Variables
from gpo_helpers.files.names import SPACE, TIME, listing, means

TABLE = "the table"  # the name of the states of a table


def own_times(found: Variables) -> list[str]:
    """The vectors that are named as times, or else those that hold dates."""
    vectors = [name for name, variable in found.items() if variable.dimensions == 1]
    named = [name for name in vectors if means(TIME, name)]
    dated = [name for name in vectors if " since " in found[name].unit]
    return named if set(named) - {"T"} else named + dated


def sure_times(found: Variables, clock: object) -> list[str]:
    """The times that the user names, or else the file's own. A T may be a temperature."""
    return [clock] if isinstance(clock, str) else [n for n in own_times(found) if n != "T"]


def with_named_axes(found: Variables, clock: object) -> Variables:
    """Where axes have names, time runs along that of the times, or along one called time."""
    tied = {axis for name in sure_times(found, clock) for axis in found[name].axes}

    def settled(variable: Variable) -> Variable:
        names = [(i, name) for i, name in enumerate(variable.axes) if variable.shape[i] > 1]
        axes = [i for i, name in names if name in tied] or [i for i, n in names if means(TIME, n)]
        if len(axes) == 1 and axes[0] in (names[0][0], names[-1][0]):  # a middle axis is doubtful
            return replace(variable, time_axis=axes[0])
        return variable

    return {name: settled(variable) for name, variable in found.items()}


def states_and_times(
    found: Variables, names: list[str] | None, clock: str | Array | float | None
) -> tuple[list[str], Variable | None]:
    """The names of the fields, and the file's times unless the user gave others."""
    arrays = names or [
        name
        for name, v in found.items()
        if not v.auxiliary and (v.dimensions > 1 or v.fault or (v.mesh and v.time_axis == 0))
    ]
    if not arrays:
        raise undecided(arrays)
    if isinstance(clock, str) and (found[clock].dimensions > 1 or not found[clock].numeric):
        raise ValueError(f"time={clock!r} is no vector of times. Give a step as a number, dt=.")
    tied = [times for name in arrays if clock is None and (times := found[name].times)]
    clocks = [clock] if isinstance(clock, str) else []
    if clock is None and not tied and not found[arrays[0]].fault:
        clocks = _find_times(found, arrays)
    if not names:
        vectors = [Variable.of(clock)] if isinstance(clock, np.ndarray) else map(found.get, clocks)
        fitting = {
            name for times in vectors for name in arrays if times and fits(found[name], times)
        }
        arrays = [name for name in arrays if name in fitting or found[name].fault] or arrays
        named = [name for name in arrays if found[name].axes and found[name].time_axis is not None]
        if len(arrays := named or arrays) > 1:
            raise undecided(arrays)
    for name in arrays:
        if not (found[name].dimensions or (found[name].numeric and found[name].time_axis == 0)):
            fault = found[name].fault or "no array of numbers that changes in time"
            raise ValueError(f"states={name!r} is {fault}.")
    if tied and not all(np.array_equal(times.whole(), tied[0].whole()) for times in tied):
        raise ValueError(f"states={arrays} were written at different times. Read each on its own.")
    if not clocks:
        return arrays, tied[0] if tied else None
    name = nearest_times(found, clocks, arrays[0])
    if clock is None and name not in own_times(found):
        message = f"Took {name!r} for the times, as nothing else fits. Pass time= to confirm."
        warnings.warn(message, stacklevel=2)
    return arrays, found[name]


def undecided(arrays: list[str]) -> ValueError:
    if not arrays:
        return ValueError(
            "No array of numbers has two axes or more. Stack vectors with states=[...]."
        )
    return ValueError(
        f"The snapshots could be any of {listing([repr(name) for name in arrays])}. Name one "
        f"with states={arrays[0]!r}, or stack fields with states={arrays[:2]}."
    )


def fits(variable: Variable, times: Variable) -> bool:
    if (axis := variable.time_axis) is None:
        return times.size in variable.shape
    elsewhere = set(times.axes) & {*variable.axes[:axis], *variable.axes[axis + 1 :]}
    return times.size == variable.shape[axis] and not elsewhere


def _find_times(found: Variables, arrays: list[str]) -> list[str]:
    """The vectors that are named as times, or else those that rise and are no grid."""

    def plausible(name: str) -> bool:
        if means(SPACE, name) or not any(fits(found[a], found[name]) for a in arrays):
            return False
        return tables.rises(found[name].whole().ravel())

    vectors = [
        name for name, variable in found.items() if variable.dimensions == 1 and not variable.mesh
    ]
    if len(named := own_times(found)) > 1 or found[arrays[0]].axes:  # T may be a temperature
        named = [name for name in named if name.split("/")[-1] != "T" or plausible(name)]
    if not (clocks := named or list(filter(plausible, vectors))):
        raise ValueError(
            "No variable looks like the times. Name one with time=, or give the times as time= "
            "or their step as dt=. If they are the first column of a matrix, pass index=True."
        )
    return clocks


def nearest_times(found: Variables, clocks: list[str], array: str) -> str:
    """Of several vectors of times, the one that is in the array's group and as long as an axis."""

    def kinship(name: str) -> tuple[int, bool]:
        shared = sum(array.startswith(name[: i + 1]) for i, c in enumerate(name) if c == "/")
        return shared, fits(found[array], found[name])

    closest = max(map(kinship, clocks))
    clocks = [name for name in clocks if kinship(name) == closest]
    if len(clocks) > 1:
        raise ValueError(
            f"The times could be any of {listing([repr(name) for name in clocks])}. "
            f"Name them, as in time={clocks[0]!r}."
        )
    return clocks[0]


def valid_axis(name: str, shape: tuple[int, ...], axis: int) -> int:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"time_axis is {axis}, but {name} has shape {shape}.")
    return axis % len(shape)


def _space(variable: Variable, found: Variables) -> list[int]:
    """The axes along which a grid in the file runs: by their names, or else by their lengths."""
    grids = [v for n, v in found.items() if means(SPACE, n) and 1 in (v.dimensions, len(v.shape))]
    if not variable.axes:
        return [i for i, length in enumerate(variable.shape) if length in {v.size for v in grids}]
    names = {name for grid in grids for name in grid.axes}
    return [i for i, name in enumerate(variable.axes) if name in names or means(SPACE, name)]


def time_axis(name: str, found: Variables, k: int | None, given: int | None) -> int:
    variable = found[name]
    shape, label = variable.shape, name if name == TABLE else repr(name)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    ends = axes[:1] + axes[-1:]
    if (given := given if variable.time_axis is None else variable.time_axis) is not None:
        axes = ends = [valid_axis(label, shape, given)]
    if k is not None:
        if not (axes := [axis for axis in axes if shape[axis] == k]):
            where = "no axis" if given is None else f"time_axis={given} is not"
            raise ValueError(
                f"There are {k} times, but {label} has shape {shape}: {where} that long. "
                "Check states=, time= and time_axis=."
            )
    else:
        axes = [axis for axis in axes if axis not in _space(variable, found)] or axes
    if len(axes) > 1:
        options = " or ".join(f"time_axis={axis}" for axis in axes)
        raise ValueError(f"Time could run along several axes of {label}, {shape}. Pass {options}.")
    if axes[0] not in ends:
        raise ValueError(
            f"Time runs along a middle axis of {label}, {shape}, so the first may count separate "
            f"runs. If it is part of one state, pass time_axis={axes[0]}."
        )
    return axes[0]
