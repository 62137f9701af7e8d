"""Snapshots seen from a basis: all that fitting and the error measures need, from one pass."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.base.values import symbol_keys
from gpo_helpers.energy.energy import Energy
from gpo_helpers.reduction import rowwise
from gpo_helpers.reduction.basis import Basis, Rank
from gpo_helpers.reduction.pairs import at_full_snapshots, matched_pairs, paper_pairs
from gpo_helpers.reduction.restriction import restricted
from gpo_helpers.reduction.runs import (
    Components,
    FullRun,
    Run,
    conditions,
    full_runs,
    numeric_energy,
    under,
)
from gpo_helpers.streaming.passes import Tile, inner_products, sweep

SAMPLES = 48  # snapshots of a run at which the full energy is checked

# Of ∇H at the full snapshots. Useful gradients are taken if they exist, and cost no further reads.
Need = Literal["needed", "useful", "unused"]


Parts = tuple[Components, Array, Components | None, Array]  # states, norms, gradients, energies


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Trajectories projected on `basis`. Give it to `fit` or to `error_measures`."""

    basis: Basis
    runs: tuple[Run, ...]

    def truncate(self, rank: Rank) -> "Projection":
        """The projection on the first `rank` modes of each block, without a look at the grid."""
        basis = self.basis.truncate(rank)
        kept = self.basis._leading(basis.ranks)
        runs = (
            replace(
                run,
                states=run.states.truncate(self.basis, basis.ranks),
                gradients=run.gradients and run.gradients.truncate(self.basis, basis.ranks),
                ddts=None if run.ddts is None else run.ddts[kept],
            )
            for run in self.runs
        )
        return Projection(basis, tuple(runs))

    def pairs(self, method: str = "matched", gradients: str | None = None) -> tuple[Array, Array]:
        """Gradients F and derivatives Z, each (r, samples), with the options of `fit`: Z ≈ D F."""
        full = at_full_snapshots(method, gradients)
        pairs = []
        for run in self.runs:
            H = restricted(numeric_energy(run), self.basis)
            pairs.append(
                matched_pairs(run, H)
                if method == "matched"
                else paper_pairs(run, None if full else H)
            )
        return np.hstack([F for F, _ in pairs]), np.hstack([Z for _, Z in pairs])

    def __repr__(self) -> str:
        snapshots = sum(run.t.size for run in self.runs)
        return f"Projection({snapshots} snapshots in {len(self.runs)} run(s), on {self.basis})"


def project(
    states: Any,
    t: Any,
    energy: Any,
    basis: Basis,
    ddts: Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    parameters: Any = None,
) -> Projection:
    """Project trajectories, and their gradients, in one pass. The arguments are those of `fit`.

    The result keeps no snapshot. It can be truncated, so a sweep over ranks and methods never
    returns to the grid.
    """
    given = full_runs(states, t, energy, ddts)
    # Which symbols the operator has is not known yet, so any name passes.
    symbols = [*(s for run in given for s in run.energy.parameters), *symbol_keys(parameters)]
    return project_runs(under(given, inputs, outputs, parameters, symbols), basis, "needed")


def project_runs(given: list[FullRun], basis: Basis, gradients: Need) -> Projection:
    """The projection. Gradients at the full snapshots are costly, so not every fit takes them."""
    if not isinstance(basis, Basis):
        raise TypeError(f"basis is a {type(basis).__name__}, but must be a Basis, as `pod` gives.")
    if (n := given[0].states.shape[0]) != len(basis.modes):
        raise ValueError(
            f"basis is for states of size {len(basis.modes)}, but the snapshots have size {n}. "
            "Make it with `pod`, from snapshots on this grid."
        )
    runs = [run.states for run in given]
    if gradients == "needed" or all(run.by_columns for run in runs):
        parts = _by_columns(given, basis, gradients)
    else:
        parts = _by_rows(given, basis)
    ddts = [run.ddts for run in given if run.ddts]
    Z = inner_products(ddts, basis.modes) if ddts else [None] * len(runs)
    return Projection(
        basis,
        tuple(
            Run(
                **conditions(run),
                states=states,
                norms=norms,
                gradients=F,
                ddts=z,
                energies=energies,
            )
            for run, (states, norms, F, energies), z in zip(given, parts, Z, strict=True)
        ),
    )


def _by_columns(given: list[FullRun], basis: Basis, need: Need) -> list[Parts]:
    energies, samples = [run.known_energy for run in given], [_sampled(run) for run in given]

    def gradient(H: Energy | None, Y: Array) -> Components | None:
        try:
            return None if need == "unused" or H is None else Components.of(H.gradient(Y), basis)
        except ValueError:  # noise can take a snapshot out of the domain of H
            if need == "needed":
                raise
            return None

    def reduce(Y: Array, tile: Tile) -> Parts:
        H = energies[tile.run]
        return (
            Components.of(Y if basis.center is None else Y - basis.center[:, None], basis),
            np.array([np.einsum("ij,ij->j", Y[rows], Y[rows]) for rows, _ in basis.parts]),
            gradient(H, Y),
            _energies(H, Y[:, samples[tile.run][tile.columns]]),
        )

    def join(states: Any, norms: Any, gradients: Any, energies: Any) -> Parts:
        F = Components.join(gradients) if all(gradients) else None
        return Components.join(states), np.hstack(norms), F, np.hstack(energies)

    found = sweep([run.states for run in given], reduce, "Projecting")
    return [join(*zip(*parts, strict=True)) for parts in found]


def _by_rows(given: list[FullRun], basis: Basis) -> list[Parts]:
    x = inner_products([run.states.centered(basis.center) for run in given], basis.modes)
    squares = rowwise.squares([run.states for run in given], basis, x)
    energies = [
        _energies(run.known_energy, rowwise.columns(run.states, _sampled(run))) for run in given
    ]
    return [
        (Components(inside, outside), norms, None, H)
        for inside, (outside, norms), H in zip(x, squares, energies, strict=True)
    ]


def _sampled(run: FullRun) -> Any:
    """A mask of the snapshots at which the full energy is checked."""
    mask, count = np.zeros(run.t.size, bool), min(SAMPLES, run.states.widest)
    known = run.energy.has_value and run.known_energy is not None
    mask[np.linspace(0, mask.size - 1, count).round().astype(int)] = known
    return mask


def _energies(H: Energy | None, Y: Array) -> Array:
    """H at each column, and the size of its terms there, (2, columns)."""
    if H is None:
        return np.zeros((2, 0))
    return np.reshape([(H(y), np.abs(y * H.gradient(y)).sum() / 2) for y in Y.T], (-1, 2)).T
