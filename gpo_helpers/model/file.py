"""Saving and loading a model. docs/file-formats.md describes the file."""

import os
import warnings
from dataclasses import asdict
from typing import Any, NoReturn

import h5py
import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpo_helpers.base.checks import Array, choice, number
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.energy import Energy, assemble, checked_energy
from gpo_helpers.energy.potential import Potential
from gpo_helpers.files.guards import as_path, existing_file, naming, parsing
from gpo_helpers.inference.operators import STRUCTURES
from gpo_helpers.model import expressions
from gpo_helpers.model.hdf5 import array, atomic, attribute, matrix, member, write
from gpo_helpers.model.model import Model
from gpo_helpers.model.report import ModelWarning, Report
from gpo_helpers.reduction.basis import Basis
from gpo_helpers.reduction.cubature import Cubature

FORMAT = "gpo-model"
VERSION = 1  # raise it for any change that an earlier release would misread
ON_BASIS = 1e-12  # relative distance from the basis that round-off explains


def save(model: Model, path: str | os.PathLike[str], overwrite: bool = False) -> None:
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
        write(file, entries | _energy_entries(model.energy, basis))


def load(path: str | os.PathLike[str], energy: Energy | None = None) -> Model:
    """The model that `Model.save` wrote. Nothing in the file is unpickled or evaluated.

    `energy` replaces the stored one. It is needed where the file could hold none, as for an
    energy made by `Energy.from_functions`.
    """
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
                stored = _read_energies(root, parts["basis"])
        if energy is None and stored is None:
            raise ValueError(
                "The model's energy was made of functions that a file cannot hold. Build the "
                "same energy again, and call load(path, energy=energy)."
            )
        energy = checked_energy(stored if energy is None else energy, len(parts["basis"].modes))
    return Model(energy=energy, **parts)


class EnergyOnBasis(Energy):
    """An energy with a LinearOperator in it, of which a file kept what prediction needs."""

    reduced: Energy
    basis: Basis

    def __init__(self, reduced: Energy, basis: Basis) -> None:
        absent = LinearOperator((len(basis.modes),) * 2, _refuse, _refuse, dtype=float)
        vars(self).update(quadratic=absent, potential=None, reduced=reduced, basis=basis)

    def __call__(self, states: Any) -> Any:
        """H at states that lie on the basis, as the model's predictions do."""
        x = self.basis.compress(states)
        lost = np.linalg.norm(self.basis.decompress(x) - states, axis=0)
        return (
            _refuse()
            if np.any(lost > ON_BASIS * np.linalg.norm(states, axis=0))
            else self.reduced(x)
        )

    def restrict(self, modes: Array, center: Array | None = None) -> Energy:
        own = self.basis
        same = np.array_equal(modes, own.modes) and np.array_equal(center, own.center)  # type: ignore[arg-type]
        return self.reduced if same else _refuse()

    def __repr__(self) -> str:
        return f"Energy(known on the model's basis only, n = {self.size})"


def _refuse(*_: Any) -> NoReturn:
    raise ValueError(
        "This energy had a LinearOperator in it, so the file kept it on the model's basis only. "
        "For other states, give the full energy again: load(path, energy=energy)."
    )


def _energy_entries(energy: Energy, basis: Basis) -> dict[str, Any]:
    """The full energy if its matrices can be stored, or else the reduced one, or else none."""
    if isinstance(energy.potential, BlackBox):
        return {}
    name = "energy"
    parts = (energy.quadratic, energy.potential and energy.potential.lift)
    if any(isinstance(part, LinearOperator) for part in parts):
        name, energy = "reduced_energy", energy.restrict(basis.modes, basis.center)
    entries = {"A": energy.quadratic, "linear": energy.linear, "constant": float(energy.constant)}
    if isinstance(V := energy.potential, Potential):
        try:
            text = expressions.encode(V.density).encode()
        except ValueError as error:
            message = f"The energy is not saved, because {error}. Pass it to load as energy=."
            warnings.warn(message, ModelWarning, stacklevel=4)
            return {}
        entries["potential"] = {
            "expression": text,
            "weights": V.weights,
            "lift": V.lift,
            "offset": V.offset,
        }
    return {name: entries}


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


def _read_energies(root: h5py.File, basis: Basis) -> Energy | None:
    if "energy" in root:
        return _read_energy(member(root, "energy"), len(basis.modes))
    if "reduced_energy" in root:
        return EnergyOnBasis(_read_energy(member(root, "reduced_energy"), basis.rank), basis)
    return None


def _read_energy(group: h5py.Group, n: int) -> Energy:
    potential = None
    if (parts := member(group, "potential", optional=True)) is not None:
        density = expressions.decode(array(parts, "expression", (1,), "S").item().decode())
        weights = array(parts, "weights", (None,))
        rows = len(density.symbols) * weights.size
        lift = matrix(parts, "lift", (rows, n), optional=rows == n)
        potential = Potential(
            density, weights, lift, array(parts, "offset", (rows,), optional=True)
        )
    linear = array(group, "linear", (n,), optional=True)
    constant = number("constant", attribute(group, "constant", "f"))
    return assemble(matrix(group, "A", (n, n)), potential, linear, constant)
