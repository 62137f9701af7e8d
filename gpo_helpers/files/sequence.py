"""One run from a list of files: their order, the gaps between them, and what a restart repeats."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from gpo_helpers.base import checks
from gpo_helpers.base.progress import progress
from gpo_helpers.files import views
from gpo_helpers.files.arrays import Box, Field, StoredSnapshots, Variable
from gpo_helpers.files.formats import netcdf
from gpo_helpers.files.guards import as_path, existing_file, naming
from gpo_helpers.files.selection import Request, Selection, load, select
from gpo_helpers.files.solvers.steps import require_one_mesh

NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:[eE][+-]\d+)?)")
FEW_FILES = 8  # fewer matrices than this may well be parts of a run, and not its snapshots
SAME_TIME = 1e-6  # as a part of the step; a restart adds up its times with other rounding
ROUNDED = 0.05  # by this part, even steps may differ between times that are rounded in file names


def files_of(path: object) -> list[Path]:
    """The files of a name, a pattern or a list. A list keeps its order unless it is numbered."""
    if isinstance(path, Iterator | set):  # as from Path.glob, in no order
        path = sorted(map(as_path, path), key=_natural)
    if isinstance(path, list | tuple):
        if not path:
            raise ValueError("path is an empty list, but must name at least one file.")
        files = [existing_file(name) for name in path]
        return sorted(files, key=_natural) if _numbered(files) else files
    if as_path(path).exists() or not re.search(r"[*?[]", str(path)):
        return [existing_file(path)]
    matches = map(as_path, glob.glob(os.path.expanduser(str(path)), recursive=True))
    if not (files := [match for match in matches if match.is_file()]):
        raise FileNotFoundError(f"No file matches {path}. Check the pattern and the folder.")
    return sorted(files, key=_natural)


def _natural(file: Path) -> list[str | float]:
    """Words and numbers in turn, so that step_2 comes before step_10."""
    return [float(part) if i % 2 else part for i, part in enumerate(NUMBER.split(str(file)))]


def _numbered(files: list[Path]) -> bool:
    return len({NUMBER.sub("0", str(file)) for file in files}) == 1


def read(files: list[Path], request: Request, lazy: bool) -> Selection:
    """The snapshots of all files, each time once."""
    parts = [_part(file, request, lazy) for file in progress(files, "Opening files")]
    if request.several and not request.timed:
        parts = [_in_unit(part, parts[0].unit) for part in parts]
        if not _numbered(files):
            parts.sort(key=lambda part: np.min(np.asarray(part.t)))
    _require_alike(parts, request.timed)
    if _numbered(files) and not isinstance(request.clock, np.ndarray):
        _report_gap(files, fatal=request.timed and all(p.snapshots.shape[1] == 1 for p in parts))
    run = parts[0] if len(parts) == 1 else _joined(parts)
    k = run.snapshots.shape[1]
    if isinstance(t := request.clock, np.ndarray):
        if t.size != k:
            raise ValueError(
                f"time has {t.size} entries, but the {len(files)} files hold {k} snapshots. If "
                "each file holds several, say along which axis with time_axis=."
            )
        return replace(run, t=t)
    if isinstance(dt := request.clock, float):
        variable = parts[0].snapshots.fields[0].variable
        if 1 < k == len(parts) < FEW_FILES and variable.dimensions > 1 and not variable.mesh:
            message = "Took each file for one snapshot. If it holds several, pass time_axis=."
            warnings.warn(message, stacklevel=2)
        run = _without(run, _shared_ends(parts))
        return replace(run, t=np.arange(run.snapshots.shape[1], dtype=float) * dt)
    owners = [part.file for part in parts for _ in np.asarray(part.t)] if request.several else []
    run = _without(run, _repeats(run, owners))
    with naming(run.file):
        checks.times(run.t, "the time")
    return run


def _part(file: Path, request: Request, lazy: bool) -> Selection:
    """Of several files, one that cannot be read in pieces is opened anew when it is needed."""
    part = select(file, request)
    if not (lazy and request.several) or all(f.variable.partial for f in part.snapshots.fields):
        return part
    shape, mesh = part.snapshots.shape, part.snapshots.fields[0].variable.mesh
    read = partial(_read_anew, file, request)
    variable = Variable(shape, part.snapshots.dtype, read, True, chunks=shape, mesh=mesh)
    return replace(part, snapshots=_snapshots(variable))


def _read_anew(file: Path, request: Request, box: Box) -> np.ndarray:
    with naming(file):
        return load(select(file, request).snapshots, "the snapshots")[box]


def _in_unit(part: Selection, unit: str) -> Selection:
    """xarray counts the dates of each file from its own start."""
    dates = all(" since " in u and "calendar" not in u for u in (unit, part.unit))
    if part.unit == unit or not dates:
        return part
    with naming(part.file):
        return replace(part, t=netcdf.in_unit(np.asarray(part.t), part.unit, unit), unit=unit)


def _snapshots(matrix: Variable) -> StoredSnapshots:
    return StoredSnapshots((Field(matrix, 1, "C"),))


def _matrix(part: Selection) -> Variable:
    stored = part.snapshots
    partly = all(field.variable.partial for field in stored.fields)
    read = partial(_read_part, part.file, stored)
    return Variable(stored.shape, stored.dtype, read, partly, chunks=stored.chunks)


def _read_part(file: Path, snapshots: StoredSnapshots, box: Box) -> np.ndarray:
    values = snapshots[box]
    with naming(file):
        checks.real_array("the snapshots", values.real + values.imag, (box[0].start, box[1].start))
    return values


def _joined(parts: list[Selection]) -> Selection:
    matrix = views.concatenate([_matrix(part) for part in parts], axis=1)
    times = [part.t for part in parts if part.t is not None]
    return replace(
        parts[0],
        file=Path(f"{parts[0].file.name} to {parts[-1].file.name}"),
        snapshots=_snapshots(replace(matrix, reversed=True)),
        t=np.concatenate(times) if times else None,
    )


def _require_alike(parts: list[Selection], timed: bool) -> None:
    def summary(part: Selection) -> str:
        # A .npy file lends its name to its array.
        names = ["the array" if n == part.file.stem else NUMBER.sub("#", n) for n in part.names]
        grids = [tuple(n for n in field.grid if n > 1) for field in part.snapshots.fields]
        unit = f", at times in {part.unit}" if part.unit and not timed else ""
        return f"{' and '.join(names)} of shape {' and '.join(map(str, grids))}{unit}"

    require_one_mesh((p.file.name, p.snapshots.fields[0].variable.mesh) for p in parts)
    summaries = [summary(part) for part in parts]
    usual = Counter(summaries).most_common(1)[0][0]
    for part, found in zip(parts, summaries, strict=True):
        if found != usual:
            raise ValueError(
                f"{part.file.name} holds {found}, but {parts[summaries.index(usual)].file.name} "
                f"holds {usual}. Leave out the odd file. If the units differ, pass dt=; if these "
                "are parts of a run with unequal lengths, pass time_axis=."
            )


def _report_gap(files: list[Path], fatal: bool) -> None:
    """Name a file that the numbering lacks. Without times, it would shift all later snapshots."""
    numbers = np.array([_natural(file)[1::2] for file in files], float)
    if len(varying := np.flatnonzero(np.ptp(numbers, axis=0))) != 1 or len(files) < 3:
        return
    steps = np.diff(numbers[:, varying[0]])
    odd = ~np.isclose(steps, step := np.median(steps[steps <= np.median(steps)]), rtol=ROUNDED)
    if odd.any() and (fatal or odd.mean() <= 0.5):
        j = int(np.argmax(odd))
        words, place = NUMBER.split(str(files[j])), 2 * varying[0] + 1
        words[place] = f"{float(words[place]) + step:.15g}".zfill(len(words[place]))
        name = "".join(words)
        fault = f"{name} is missing" if steps[j] > step else "The numbering is uneven"
        message = f"{fault} between {files[j].name} and {files[j + 1].name}."
        if fatal:
            raise ValueError(f"{message} Mend that, or give the time of each file with time=.")
        warnings.warn(message, stacklevel=2)


def _shared_ends(parts: list[Selection]) -> list[int]:
    """The columns at which a part starts with the very snapshot that ended the one before."""
    runs = [part.snapshots for part in parts]
    starts = accumulate(run.shape[1] for run in runs)
    return [
        start
        for start, (before, after) in zip(starts, pairwise(runs), strict=False)
        if after.shape[1] > 1 and np.array_equal(before[:, -1], after[:, 0])
    ]


def _repeats(run: Selection, owners: list[Path]) -> list[int]:
    """The columns that a restart wrote again. `owners` has each one's file, or is empty."""
    t, snapshots = np.asarray(run.t), run.snapshots
    slack = SAME_TIME * np.median(np.abs(np.diff(t))) if owners else 0
    repeats = (1 + np.flatnonzero(t[1:] <= np.maximum.accumulate(t)[:-1] + slack)).tolist()
    if not owners and t.size > 1 and t[-2] < t[-1] <= t[:-1].max():
        return []  # no restart, as it gets no further
    for j in repeats:
        i = int(np.argmin(np.abs(t[:j] - t[j])))
        if abs(t[i] - t[j]) > slack or not np.array_equal(snapshots[:, i], snapshots[:, j]):
            if not owners:
                return []
            raise ValueError(
                f"{owners[j].name} goes back to t = {t[j]:g}, and is no exact repeat of "
                f"{owners[i].name} there. Read separate runs one by one, or cut the overlap. If "
                "the files have no true times, give them as time= or their step as dt=."
            )
    return repeats


def _without(run: Selection, repeats: list[int]) -> Selection:
    if not repeats:
        return run
    count = "snapshot" if len(repeats) == 1 else f"{len(repeats)} snapshots"
    message = f"{run.file.name}: read once the {count} written twice, from index {repeats[0]}."
    warnings.warn(message, stacklevel=2)
    matrix, (n, k) = _matrix(run), run.snapshots.shape
    spans = [slice(i + 1, j) for i, j in pairwise([-1, *repeats, k]) if i + 1 < j]
    kept = views.concatenate([views.cut(matrix, (slice(0, n), span)) for span in spans], axis=1)
    snapshots = _snapshots(replace(kept, reversed=run.snapshots.order == "F"))
    return replace(run, snapshots=snapshots, t=None if run.t is None else np.delete(run.t, repeats))
