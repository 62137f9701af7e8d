"""`read_snapshots`: from one file or many to the states and their times."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpo_helpers.base import checks
from gpo_helpers.base.checks import Array
from gpo_helpers.files import sequence
from gpo_helpers.files.guards import naming
from gpo_helpers.files.selection import Request, load

SECONDS = {"", "1", "-", "none", "dimensionless", "s", "sec", "second", "seconds"}


def read_snapshots(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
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
    """Read `(states, t)`, of shapes (n, k) and (k,), from one file or a series of files.

    The formats are MATLAB, NumPy, HDF5, NetCDF, Exodus, XDMF, PVD, VTU and text tables.
    Most files need only the path. Where more than one reading fits, the error says what the
    file holds and which argument settles it.

    path: a file, a list of files, or a pattern such as "step_*.npy". Each of several files is one
        snapshot or a consecutive part of the run, in natural order: step_2 before step_10.
    states: the variable that holds the snapshots, or a list of fields to stack. In a table,
        a list of columns or a pattern such as "u*".
    time: the variable or column that holds the times, or the times themselves.
    dt: the step between snapshots, for a file without times. They then start at 0.
    time_axis: the axis of the stored array along which time runs. In a table, 0 is downwards.
    order: how a 2D or 3D field becomes a column. "C" is NumPy's `u.ravel()`, with the last index
        fastest, and "F" is MATLAB's `u(:)`. A vector field on a mesh comes one component after
        another with "C", and one point after another with "F".
    header, index: whether a table's first row of numbers, and its first column, hold times or
        coordinates and not states.
    decimal: a table's decimal mark, "." or ",".
    lazy: leave the states on disk, for `fit` to read piece by piece. One text, .npz or older
        MATLAB file cannot be read in pieces.

    The states are float64, or complex128 if their imaginary part is more than noise.
    """
    files = sequence.files_of(path)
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

    request = Request(names, clock, time_axis, order, header, index, decimal, len(files) > 1)
    run = sequence.read(files, request, lazy)
    if run.unit.partition(" since ")[0].strip().lower() not in SECONDS and not request.timed:
        message = f"The times are in {run.unit}, as stored, and so are the rates of a fitted model."
        warnings.warn(message, stacklevel=2)
    with naming(run.file):
        if lazy and not all(field.variable.partial for field in run.snapshots.fields):
            raise ValueError(
                "lazy=True needs a file that can be read in parts, such as .npy, HDF5, NetCDF or "
                "MATLAB 7.3. Save the snapshots as one of those, or leave lazy out."
            )
        label = " and ".join(map(repr, run.names))
        return run.snapshots if lazy else load(run.snapshots, label), np.asarray(run.t)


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
    checks.times(time, "time")
    return np.array(checks.real_array("time", time)).ravel()
