"""Which runs a user's `states` hold, judged by shape alone, and what to do about other shapes."""

from math import prod
from typing import Any

import numpy as np

from gpo_helpers.base.checks import real_array
from gpo_helpers.streaming.layout import adapted, is_dask, layers, require_open


def shape_of(array: Any) -> tuple[int, ...]:
    """Like np.shape, but a list of arrays on disk stays there."""
    if isinstance(array, list | tuple):
        return (len(array), *shape_of(array[0])) if array else (0,)
    require_open(array)
    return tuple(np.shape(array) or ())


def named_runs(
    states: Any, name: str, samples: int | None, size: int | None, count: int | None
) -> dict[str, Any]:
    """Each run's (n, k) array, under the name by which the user would index it."""
    listed = isinstance(states, list | tuple) and any(len(shape_of(part)) > 1 for part in states)
    if listed or _stacks_runs(shape_of(states), size, count):
        members = states if listed else layers(states)
        runs = {f"{name}[{i}]": array for i, array in enumerate(members)}
    else:
        runs = {name: states}
    runs = {label: _matrix(label, array, samples, size) for label, array in runs.items()}
    n = next(iter(runs.values())).shape[0]
    for label, array in runs.items():
        if array.shape[0] != n:
            raise ValueError(
                f"{label} has {array.shape[0]} rows, but {name}[0] has {n}. All runs must be on "
                "one grid, with a snapshot in each column."
            )
    return runs


def _stacks_runs(shape: tuple[int, ...], size: int | None, count: int | None) -> bool:
    """Whether this can only be m runs, (m, n, k), and not one run of a field on a plane."""
    if len(shape) != 3 or shape[0] == 0:
        return False
    return shape[0] in (1, count) if size is None else shape[1] == size


def _matrix(name: str, array: Any, samples: int | None, size: int | None) -> Any:
    """One run, as an array whose tiles can be read."""
    shape = shape_of(array)
    # Lists and tables are in memory already. A sparse array is refused here, with its remedy.
    in_memory = not hasattr(array, "shape") or hasattr(array, "iloc")
    if (in_memory and len(shape) <= 2) or hasattr(array, "todense"):
        array = real_array(name, array)
    if np.isnan(shape).any():
        raise ValueError(f"{name} has chunks of unknown size. Call .compute_chunk_sizes().")
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{name} has shape {shape}, but must be (n, k), with one snapshot in each column. "
            + _advice(name, array, samples, size)
        )
    return adapted(array)


def _advice(name: str, array: Any, samples: int | None, size: int | None) -> str:
    """How to rearrange the array, for each reading of its axes that agrees with what is known."""
    shape = shape_of(array)
    if not shape or 0 in shape:
        return "Give an array that holds snapshots, or a list of them for several runs."
    reshapes = isinstance(array, np.ndarray) or is_dask(array)
    Y = name if reshapes else f"np.asarray({name})"
    first, last = shape[0], shape[-1]
    readings = [  # the (n, k) that results, when it is meant, and how to get it
        (prod(shape[1:]), first, "time is the first axis", f"{Y}.reshape({first}, -1).T"),
        (prod(shape[:-1]), last, "time is the last axis", f"{Y}.reshape(-1, {last})"),
    ]
    if len(shape) == 1:
        readings[1] = (first, 1, "it is one snapshot", f"{Y}.reshape(-1, 1)")
    elif not name.endswith("]"):  # a member of a list is one run
        each = f"for run in {Y}]"
        time_last = f"[run.reshape(-1, {last}) {each}"
        time_first = f"[run.reshape({shape[1]}, -1).T {each}"
        readings += [
            (prod(shape[1:-1]), last, "it stacks runs with time last", time_last),
            (prod(shape[2:]), shape[1], "it stacks runs with time first", time_first),
        ]
    possible = [r for r in readings if size in (None, r[0]) and samples in (None, r[1])]
    return " ".join(f"If {meaning}, give `{code}`." for _, _, meaning, code in possible or readings)
