"""Saving and loading a model. docs/file-formats.md describes the file."""

import os
from dataclasses import asdict
from typing import Any

import h5py

from gpo_helpers.base.checks import STRUCTURES, choice, number
from gpo_helpers.energy.energy import Energy, checked_energy
from gpo_helpers.files.guards import as_path, existing_file, naming, parsing
from gpo_helpers.model.energy_file import energy_entries, read_energies
from gpo_helpers.model.hdf5 import array, atomic, attribute, member, write
from gpo_helpers.model.report import Report
from gpo_helpers.reduction.basis import Basis
from gpo_helpers.reduction.cubature import Cubature

FORMAT = "gpo-model"
VERSION = 1  # raise it for any change that an earlier release would misread


def save(model: Any, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write `model` to one HDF5 file. A failure leaves any earlier file as it was."""
    if not isinstance(overwrite, bool):
        raise TypeError(f"overwrite is {overwrite!r}, but must be True or False.")
    basis, rule = model.basis, model.cubature
    with atomic(as_path(path).resolve(), overwrite) as file:
        entries = {
            "format": FORMAT,
            "format_version": VERSION,
            "structure": model.structure,
            "method": model.method,
            "dt": None if model.dt is None else float(model.dt),
            "ridge": float(model.ridge),
            "operator": model.operator,
            "basis": {
                "modes": basis.modes,
                "singular_values": basis.singular_values,
                "ranks": basis.ranks,
                "center": basis.center,
            },
            "cubature": rule and asdict(rule),
            "report": model.report and asdict(model.report),
        }
        write(file, entries | energy_entries(model.energy, basis))


def read(path: str | os.PathLike[str], energy: Energy | None) -> dict[str, Any]:
    """The fields of the saved model, with `energy` in place of the stored one if it is given."""
    file = existing_file(path)
    with naming(file):
        if not h5py.is_hdf5(file):
            raise ValueError("This is no HDF5 file, so it is no saved model, or is truncated.")
        with parsing():
            root = h5py.File(file, "r")
        with root:
            _check_format(root)
            with parsing():
                parts = _read_model(root)
                stored = read_energies(root, parts["basis"])
        if energy is None and stored is None:
            raise ValueError(
                "The model's energy was made of functions that a file cannot hold. Build the "
                "same energy again, and call load(path, energy=energy)."
            )
        energy = checked_energy(stored if energy is None else energy, len(parts["basis"].modes))
    return parts | {"energy": energy}


def _check_format(root: h5py.File) -> None:
    with parsing():
        ours = attribute(root, "format", "S", optional=True) == FORMAT
        version = ours and attribute(root, "format_version", "iu")
    if not ours or version < 1:
        raise ValueError("This HDF5 file is no saved model. For snapshots, use read_snapshots.")
    if version > VERSION:
        raise ValueError(
            f"The model has format version {version}, which is newer than the {VERSION} that "
            "this release reads. Upgrade gpo-helpers."
        )


def _read_model(root: h5py.File) -> dict[str, Any]:
    """The fields of a Model, but for its energy."""
    group = member(root, "basis")
    modes = array(group, "modes", (None, None))
    (n, r), ranks = modes.shape, tuple(array(group, "ranks", (None,), "i").tolist())
    if min(ranks) < 1 or sum(ranks) != r or r > n or n % len(ranks):
        raise ValueError(f"the ranks do not fit modes of shape {modes.shape}")
    center = array(group, "center", (n,), optional=True)
    dt, cubature, report = attribute(root, "dt", "f", optional=True), None, None
    basis = Basis(modes, array(group, "singular_values", (r,)), ranks, center)
    if (group := member(root, "cubature", optional=True)) is not None:
        points, size = array(group, "points", (None,), "i"), attribute(group, "size", "i")
        if ((points < 0) | (points >= size)).any():
            raise ValueError("a sampled point lies outside the grid")
        errors = (attribute(group, name, "f") for name in ("gradient_error", "energy_error"))
        cubature = Cubature(points, array(group, "factors", points.shape), size, *errors)
    if (group := member(root, "report", optional=True)) is not None:
        report = Report(
            projection_error=attribute(group, "projection_error", "fi"),
            training_error=attribute(group, "training_error", "fi", optional=True),
            energy_drift=attribute(group, "energy_drift", "fi", optional=True),
            refined=attribute(group, "refined", "b"),
            reach=tuple(array(group, "reach", (len(ranks),)).tolist()),
            motion_errors=tuple(array(group, "motion_errors", (None,), "fi").tolist()),
        )
    return {
        "operator": array(root, "operator", (r, r)),
        "basis": basis,
        "structure": choice("structure", attribute(root, "structure", "S"), STRUCTURES),
        "method": attribute(root, "method", "S"),
        "dt": None if dt is None else number("dt", dt, above=0),
        "ridge": number("ridge", attribute(root, "ridge", "f")),
        "cubature": cubature,
        "report": report,
    }
