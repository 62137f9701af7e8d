"""Snapshots seen from a basis: all that fitting and the error measures need, from one pass."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gpo_helpers.base.checks import Array, choice
from gpo_helpers.energy.energy import Energy
from gpo_helpers.reduction import rowwise
from gpo_helpers.reduction.basis import Basis, Rank
from gpo_helpers.reduction.restriction import restricted
from gpo_helpers.reduction.runs import Input, inputs
from gpo_helpers.streaming.passes import Tile, inner_products, sweep

METHODS = ("matched", "paper", "paper-v", "paper-p")
SAMPLES = 48  # snapshots of a run at which the full energy is checked

# Of ∇H at the full snapshots. Useful gradients are taken if they exist, and cost no further reads.
Need = Literal["needed", "useful", "unused"]


@dataclass(frozen=True, eq=False)
class Components:
    """Columns split into their coordinates in a basis, and what is left outside it."""

    inside: Array  # (r, k)
    outside: Array  # (blocks, k), squared norms

    @classmethod
    def of(cls, Y: Array, basis: Basis) -> "Components":
        inside, outside = [], []
        for rows, own in basis.parts:
            inside.append(basis.modes[rows, own].T @ Y[rows])
            rest = np.matmul(basis.modes[rows, own], inside[-1], out=np.empty_like(Y[rows]))
            rest -= Y[rows]  # explicitly, since a difference of squared norms would cancel
            outside.append(np.einsum("ij,ij->j", rest, rest))
        return cls(np.vstack(inside), np.array(outside))

    @classmethod
    def join(cls, parts: Sequence["Components"]) -> "Components":
        return cls(np.hstack([p.inside for p in parts]), np.hstack([p.outside for p in parts]))

    def truncate(self, basis: Basis, ranks: tuple[int, ...]) -> "Components":
        dropped = [self.inside[own][r:] for (_, own), r in zip(basis.parts, ranks, strict=True)]
        outside = self.outside + [np.sum(part**2, axis=0) for part in dropped]
        return Components(self.inside[basis._leading(ranks)], outside)


Parts = tuple[Components, Array, Components | None, Array]  # states, norms, gradients, energies


@dataclass(frozen=True, eq=False)
class Run:
    """One projected trajectory."""

    t: Array
    energy: Energy
    states: Components  # less the center
    norms: Array  # (blocks, k), squared, of the states themselves
    gradients: Components | None  # of ∇H at the full snapshots
    ddts: Array | None  # (r, k), the user's own derivatives
    energies: Array  # (2, samples): H at some full snapshots, and the size of its terms there

    @property
    def x(self) -> Array:
        """The coordinates, (r, k)."""
        return self.states.inside

    def derivatives(self) -> Array:
        """The user's derivatives, or else the paper's second-order differences."""
        if self.ddts is not None:
            return self.ddts
        return np.gradient(self.x, self.t, axis=1, edge_order=2 if self.t.size > 2 else 1)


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
        energies = (None if full else restricted(run.energy, self.basis) for run in self.runs)
        return training_pairs(self.runs, energies, matched=method == "matched")

    def __repr__(self) -> str:
        snapshots = sum(run.t.size for run in self.runs)
        return f"Projection({snapshots} snapshots in {len(self.runs)} run(s), on {self.basis})"


def training_pairs(
    runs: Sequence[Run], energies: Iterable[Energy | None], matched: bool
) -> tuple[Array, Array]:
    """F and Z from each run's reduced energy, or, for None, from ∇H at the full snapshots.

    The paper pairs a derivative with the gradient at a snapshot. A matched pair is what one AVF
    step satisfies exactly: the slope between two projected snapshots, and the mean gradient.
    """
    pairs = []
    for run, H in zip(runs, energies, strict=True):
        if H is None:
            assert run.gradients is not None
            pairs.append((run.gradients.inside, run.derivatives()))
        elif matched and run.ddts is None:
            slopes = np.diff(run.x) / np.diff(run.t)
            pairs.append((H.mean_gradient(run.x[:, :-1], run.x[:, 1:]), slopes))
        else:
            pairs.append((H.gradient(run.x), run.derivatives()))
    return np.hstack([F for F, _ in pairs]), np.hstack([Z for _, Z in pairs])


def dropped_gradients(run: Run, H: Energy) -> Array:
    """What projecting the snapshots takes from the F of each matched pair of a run."""
    assert run.gradients is not None
    lost = run.gradients.inside - H.gradient(run.x)
    return lost if run.ddts is not None else (lost[:, :-1] + lost[:, 1:]) / 2


def at_full_snapshots(method: str, gradients: str | None) -> bool:
    """Whether these options of `fit` take ∇H at the full snapshots, and not the projected ones."""
    matched = choice("method", method, METHODS) == "matched"
    if gradients is None:
        return not matched
    if (full := choice("gradients", gradients, ("full", "projected")) == "full") and matched:
        raise ValueError(
            "Matched pairs use projected snapshots. gradients='full' needs method='paper'."
        )
    return full


def project(states: Any, t: Any, energy: Any, basis: Basis, ddts: Any = None) -> Projection:
    """Project trajectories, and their gradients, in one pass. The arguments are those of `fit`.

    The result keeps no snapshot. It can be truncated, so a sweep over ranks and methods never
    returns to the grid.
    """
    return project_inputs(inputs(states, t, energy, ddts), basis, "needed")


def project_inputs(given: list[Input], basis: Basis, gradients: Need) -> Projection:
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
            Run(run.t, run.energy, states, norms, F, z, energies)
            for run, (states, norms, F, energies), z in zip(given, parts, Z, strict=True)
        ),
    )


def _by_columns(given: list[Input], basis: Basis, need: Need) -> list[Parts]:
    energies, samples = [run.energy for run in given], [_sampled(run) for run in given]

    def gradient(H: Energy, Y: Array) -> Components | None:
        try:
            return None if need == "unused" else Components.of(H.gradient(Y), basis)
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


def _by_rows(given: list[Input], basis: Basis) -> list[Parts]:
    x = inner_products([run.states.centered(basis.center) for run in given], basis.modes)
    squares = rowwise.squares([run.states for run in given], basis, x)
    energies = [_energies(run.energy, rowwise.columns(run.states, _sampled(run))) for run in given]
    return [
        (Components(inside, outside), norms, None, H)
        for inside, (outside, norms), H in zip(x, squares, energies, strict=True)
    ]


def _sampled(run: Input) -> Any:
    """A mask of the snapshots at which the full energy is checked."""
    mask, count = np.zeros(run.t.size, bool), min(SAMPLES, run.states.widest)
    mask[np.linspace(0, mask.size - 1, count).round().astype(int)] = run.energy.has_value
    return mask


def _energies(H: Energy, Y: Array) -> Array:
    """H at each column, and the size of its terms there, (2, columns)."""
    return np.reshape([(H(y), np.abs(y * H.gradient(y)).sum() / 2) for y in Y.T], (-1, 2)).T
