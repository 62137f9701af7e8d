"""A reduced model x' = D ∇H_r(x), where H_r(x) = H(center + modes @ x)."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array, number, real_array, times
from gpo_helpers.base.display import as_html, as_text, figure
from gpo_helpers.base.linalg import Matrix, matrix
from gpo_helpers.energy.energy import Energy, check_gradient, checked_energy
from gpo_helpers.integration.flow import Flow, side_by_side
from gpo_helpers.integration.scheme import Scheme
from gpo_helpers.integration.stepping import IntegrationError
from gpo_helpers.model.flows import flow_of
from gpo_helpers.model.report import ModelWarning, Report
from gpo_helpers.reduction.basis import Basis
from gpo_helpers.reduction.cubature import Cubature

FAR = 0.1  # a start is far from the basis if this share of it is lost, and
FURTHER = 3.0  # this many times what any training snapshot lost
ROUND_OFF = 1e-10  # relative defect up to which a projected operator still has its structure


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced model, as `fit`, `galerkin` and `load` give it.

    Attributes
    ----------
    operator : (r, r) ndarray
        D.
    basis : Basis
    energy : Energy
        The full energy, that of the first training run.
    structure, method : str
    dt : float or None
        The longest step that the model takes. None means one step for each interval.
    ridge : float
    cubature : Cubature or None
        The points of a hyper-reduced model, and the error of its sampled energy.
    report : Report or None
    """

    operator: Array
    basis: Basis
    energy: Energy
    structure: str
    dt: float | None
    method: str
    ridge: float = 0.0
    cubature: Cubature | None = None
    report: Report | None = None

    @property
    def J(self) -> Array:
        """The skew part of D = J − R, which conserves the energy."""
        return (self.operator - self.operator.T) / 2

    @property
    def R(self) -> Array:
        """The symmetric part of D = J − R, which dissipates it."""
        return -(self.operator + self.operator.T) / 2

    def simulate(self, state0: Any, t: Any, energy: Energy | None = None) -> Array:
        """The reduced coordinates (r, k) at times t, from the full state `state0` (n,) at t[0].

        Many starts (n, m) run side by side on all cores, and give (m, r, k). `energy` replaces
        the model's own, for an H that depends on a parameter.
        """
        return self._trajectories(state0, t, energy, None)

    def predict(self, state0: Any, t: Any, energy: Energy | None = None) -> Array:
        """As `simulate`, but on the grid: (n, k), or (m, n, k) for many starts."""
        return self._trajectories(state0, t, energy, self.basis.decompress)

    def reduced_energy(self, coordinates: Any, energy: Energy | None = None) -> Any:
        """The energy whose law the model keeps, the sampled one if it is hyper-reduced."""
        return self._flow(energy).energy(coordinates)

    def dissipated_power(self, coordinates: Any, energy: Energy | None = None) -> Any:
        """−dH/dt = ∇H_rᵀ R ∇H_r at coordinates (r,) or (r, k), as `simulate` gives them."""
        gradient = self._flow(energy).energy.gradient(coordinates)
        return np.sum(gradient * (self.R @ gradient), axis=0)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the model to one HDF5 file, which `load` reads."""
        from gpo_helpers.model import file  # h5py takes a while to import

        file.save(self, path, overwrite)

    def _flow(self, energy: Energy | None = None) -> Flow:
        energy = self.energy if energy is None else checked_energy(energy, len(self.basis.modes))
        return flow_of(energy, self.basis, self.cubature)

    def _trajectories(
        self, state0: Any, t: Any, energy: Energy | None, lift: Callable[[Array], Array] | None
    ) -> Array:
        t, flow, n = times(t), self._flow(energy), len(self.basis.modes)
        listed = isinstance(state0, list | tuple) and any(np.ndim(state) for state in state0)
        y = real_array("state0", state0).T if listed else real_array("state0", state0)
        if y.ndim not in (1, 2) or len(y) != n or not y.size:
            raise ValueError(
                f"state0 has shape {y.shape}, but must be a full state ({n},), or several as "
                "columns. Lift reduced coordinates with basis.decompress."
            )
        x = self.basis.compress(y)
        self._warn_if_far(y, x)
        check_gradient(flow.energy, x.reshape(len(x), -1)[:, :1])

        def run(start: Array) -> Array:
            try:
                path = flow.run(self.operator, start, t, Scheme(self.dt))
            except IntegrationError as error:
                states = error.states if lift is None else lift(error.states)
                raise IntegrationError(error.time, error.t, states) from None
            return path if lift is None else lift(path)

        if y.ndim == 1:
            return run(x)
        out = np.empty((x.shape[1], len(x) if lift is None else n, t.size))

        def fill(i: int) -> None:
            try:
                out[i] = run(x[:, i])
            except IntegrationError as error:
                error.add_note(f"This is the start in column {i} of state0.")
                raise

        side_by_side(fill, range(len(out)), [flow])
        return out

    def _warn_if_far(self, y: Array, x: Array) -> None:
        lost = y - self.basis.decompress(x)
        reach = self.report.reach if self.report else (0.0,) * len(self.basis.ranks)
        for (rows, _), usual in zip(self.basis.parts, reach, strict=True):
            distance, size = np.linalg.norm(lost[rows], axis=0), np.linalg.norm(y[rows], axis=0)
            far = (distance > FAR * size) & (distance > FURTHER * usual) & (size > 0)
            if self.report and far.any():
                share = np.max(distance[far] / size[far])
                message = (
                    f"state0 lies far outside the basis, which misses {share:.0%} of it, much more "
                    "than of any training snapshot. Train also on a run that starts near it."
                )
                return warnings.warn(message, ModelWarning, stacklevel=4)

    def _summary(self) -> tuple[str, dict[str, str]]:
        ranks = " + ".join(map(str, self.basis.ranks))
        rows = {
            "rank": f"{ranks}, of {len(self.basis.modes)} unknowns",
            "structure": self.structure,
            "method": self.method + (", refined" if self.report and self.report.refined else ""),
        }
        if self.report:
            drift = self.report.energy_drift
            rows["projection error"] = figure(self.report.projection_error)
            rows["training error"] = figure(self.report.training_error)
            # Digits of round-off would tell nothing, and differ between machines.
            rows["energy drift"] = (
                "below 1e-11" if drift is not None and drift < 1e-11 else figure(drift)
            )
            rows["ridge"] = f"{self.ridge:.2g}"
        if rule := self.cubature:
            rows["sampled points"] = f"{len(rule.points)} of {rule.size}"
            rows["sampling error"] = (
                f"{rule.energy_error:.0e} in V, {rule.gradient_error:.0e} in ∇V"
            )
        return "Reduced model x' = D ∇H(x)", rows

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def load(path: str | os.PathLike[str], energy: Energy | None = None) -> Model:
    """The model that `Model.save` wrote. Nothing in the file is unpickled or evaluated.

    `energy` replaces the stored one. It is needed where the file could hold none, as for an
    energy made by `Energy.from_functions`.
    """
    from gpo_helpers.model import file

    return Model(**file.read(path, energy))


def galerkin(D: Matrix, energy: Energy, basis: Basis, dt: float | None = None) -> Model:
    """The intrusive model SP-G, whose operator is the projection of the full D (n, n).

    It has no training step, so it takes one step for each interval unless `dt` limits them.
    """
    if not isinstance(basis, Basis):
        raise TypeError(f"basis is a {type(basis).__name__}, but must be a Basis, as `pod` gives.")
    D, n = matrix("D", D), len(basis.modes)
    if D.shape != (n, n):
        raise ValueError(f"D has shape {D.shape}, but must be the full operator, ({n}, {n}).")
    image = np.asarray(D @ basis.modes)
    P, noise = basis.modes.T @ image, ROUND_OFF * np.linalg.norm(image, axis=0).max()
    J, R = (P - P.T) / 2, -(P + P.T) / 2
    if np.abs(R).max() <= noise:
        structure, P = "conservative", J
    elif np.linalg.eigvalsh(R)[0] < -noise:
        raise ValueError(
            "D + Dᵀ has a positive eigenvalue, so D would raise the energy. Check its sign."
        )
    else:
        structure, P = ("gradient_flow", -R) if np.abs(J).max() <= noise else ("dissipative", P)
    dt = None if dt is None else number("dt", dt, above=0)
    return Model(P, basis, checked_energy(energy, n), structure, dt, "galerkin")
