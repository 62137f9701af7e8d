"""From the steps that a solver wrote to a variable for each field."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpo_helpers.base.progress import progress
from gpo_helpers.files import views
from gpo_helpers.files.arrays import OPAQUE, Listing, Piece, Variable, Variables
from gpo_helpers.files.guards import Refusal

UNNAMED = re.compile(r"f_\d+")  # FEniCS numbers each new function that is given no name


@dataclass(frozen=True)
class Step:
    """One time of a series on a mesh. The last axis of a field counts its points or cells."""

    label: str
    time: float | None
    fields: Variables
    mesh: tuple[Piece, ...]

    @classmethod
    def of(cls, label: str, time: float | None, pieces: Sequence["Step"]) -> "Step":
        """The step that several processes wrote in pieces."""
        names = [name for name in pieces[0].fields if all(name in p.fields for p in pieces)]
        fields = {name: [piece.fields[name] for piece in pieces] for name in names}
        joined = {name: views.concatenate(f, -1) if f[1:] else f[0] for name, f in fields.items()}
        return cls(label, time, joined, tuple(part for piece in pieces for part in piece.mesh))


def variables(series: Sequence[tuple[str, list[Step]]]) -> Listing:
    """The fields of a file's series. A name that is taken gets that of its series before it."""
    found: Variables = {}
    filled = [(title, steps) for title, steps in series if any(step.fields for step in steps)]
    for title, steps in _unnamed_joined(filled) or series:
        for name, variable in _fields(steps):
            taken = name in found and name not in ("mesh", "time")
            found.setdefault(f"{title}/{name}" if taken else name, variable)
    return iter(found.items())


def _unnamed_joined(series: list[tuple[str, list[Step]]]) -> list[tuple[str, list[Step]]]:
    """A loop that makes a new function at each step writes as many series as steps."""
    steps = [step for _, steps in series for step in steps]
    names = [" ".join(step.fields) for step in steps]
    if not (1 < len(steps) == len(series) and all(map(UNNAMED.fullmatch, names))):
        return series
    if len({step.time for step in steps}) < len(steps):
        return series
    message = f"Took {names[0]!r} to {names[-1]!r} for the steps of one field, 'f'."
    warnings.warn(message, stacklevel=2)
    pairs = zip(steps, names, strict=True)
    return [("", [replace(step, fields={"f": step.fields[name]}) for step, name in pairs])]


def _fields(steps: Sequence[Step]) -> Listing:
    """The mesh, the times and each field of some steps."""
    mesh, t = steps[0].mesh, [step.time for step in steps]
    require_one_mesh((step.label, step.mesh) for step in steps)
    times = None if None in t else Variable.of(np.array(t))
    yield "mesh", replace(OPAQUE, mesh=mesh)
    if times is not None:
        yield "time", times
    for name in dict.fromkeys(name for step in steps for name in step.fields):
        fields = [step.fields.get(name, OPAQUE) for step in steps]
        shape = next(field.shape for field in fields if field is not OPAQUE)
        odd = [s.label for s, field in zip(steps, fields, strict=True) if field.shape != shape]
        fault = f"missing or of another size in {odd[0]}" if odd else fields[0].fault
        field = replace(OPAQUE, fault=fault) if fault else views.stack(fields)
        yield name, replace(field, times=times, mesh=mesh, auxiliary=fields[0].auxiliary)


def require_one_mesh(meshes: Iterable[tuple[str, tuple[Piece, ...]]]) -> None:
    (start, first), *others = meshes
    for label, mesh in progress(others, "Comparing meshes"):
        if mesh != first:
            raise Refusal(
                f"The mesh changes between {start} and {label}, but a row must be the same point "
                "in every snapshot. Interpolate the snapshots onto one mesh, or write the motion "
                "as a field on the undeformed mesh."
            )
