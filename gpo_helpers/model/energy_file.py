"""The part of a model's file that holds its energy."""

import warnings
from typing import Any, NoReturn

import h5py
import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpo_helpers.base.checks import Array, number
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.energy import Energy, assemble
from gpo_helpers.energy.potential import Potential
from gpo_helpers.model import expressions
from gpo_helpers.model.hdf5 import array, attribute, matrix, member
from gpo_helpers.model.report import ModelWarning
from gpo_helpers.reduction.basis import Basis

ON_BASIS = 1e-12  # relative distance from the basis that round-off explains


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


def energy_entries(energy: Energy, basis: Basis) -> dict[str, Any]:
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


def read_energies(root: h5py.File, basis: Basis) -> Energy | None:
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
