"""The passes over the snapshots that a projection takes: one, unless they are stored by rows."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.energy import Energy
from gpo_helpers.reduction import rowwise
from gpo_helpers.reduction.basis import Basis
from gpo_helpers.reduction.runs import Components, FullRun, Run, conditions
from gpo_helpers.reduction.svd import squared_distances
from gpo_helpers.streaming.passes import inner_products, sweep
from gpo_helpers.streaming.tiles import Tile

SAMPLES = 48  # snapshots of a run at which the full energy is checked

# Of ∇H at the full snapshots. Useful gradients are taken if they exist, and cost no further reads.
Need = Literal["needed", "useful", "unused"]


class Found(NamedTuple):
    """The fields of a `Run` that come from its snapshots, or from some of them."""

    states: Components
    norms: Array
    gradients: Components | None
    energies: Array


def projected(given: list[FullRun], basis: Basis, need: Need) -> tuple[Run, ...]:
    """Each run, as the basis sees it."""
    if need == "needed" or all(run.states.by_columns for run in given):
        found = _by_columns(given, basis, need)
    else:
        found = _by_rows(given, basis)
    ddts = [run.ddts for run in given if run.ddts]
    derivatives = inner_products(ddts, basis.modes) if ddts else [None] * len(given)
    return tuple(
        Run(**conditions(run), **fields._asdict(), ddts=Z)
        for run, fields, Z in zip(given, found, derivatives, strict=True)
    )


def _by_columns(given: list[FullRun], basis: Basis, need: Need) -> list[Found]:
    energies, samples = [run.known_energy for run in given], [_sampled(run) for run in given]

    def gradients(H: Energy | None, Y: Array) -> Components | None:
        if need == "unused" or H is None:
            return None
        try:
            return _split(H.gradient(Y), basis)
        except ValueError:  # noise can take a snapshot out of the domain of H
            if need == "needed":
                raise
            return None

    def reduce(Y: Array, tile: Tile) -> Found:
        H, chosen = energies[tile.run], samples[tile.run][tile.columns]
        states = _split(Y if basis.center is None else Y - basis.center[:, None], basis)
        norms = np.array([np.einsum("ij,ij->j", Y[rows], Y[rows]) for rows, _ in basis.parts])
        return Found(states, norms, gradients(H, Y), _energies(H, Y[:, chosen]))

    by_run = sweep([run.states for run in given], reduce, "Projecting")
    return [_joined(groups) for groups in by_run]


def _by_rows(given: list[FullRun], basis: Basis) -> list[Found]:
    snapshots = [run.states for run in given]
    x = inner_products([Y.centered(basis.center) for Y in snapshots], basis.modes)
    squares = rowwise.squares(snapshots, basis, x)
    found = []
    for run, inside, (outside, norms) in zip(given, x, squares, strict=True):
        energies = _energies(run.known_energy, rowwise.columns(run.states, _sampled(run)))
        found.append(Found(Components(inside, outside), norms, None, energies))
    return found


def _split(Y: Array, basis: Basis) -> Components:
    inside, outside = [], []
    for rows, own in basis.parts:
        modes = basis.modes[rows, own]
        inside.append(modes.T @ Y[rows])
        outside.append(squared_distances(Y[rows], modes, inside[-1]))
    return Components(np.vstack(inside), np.array(outside))


def _joined(groups: list[Found]) -> Found:
    """Groups of columns, side by side."""
    states, norms, gradients, energies = zip(*groups, strict=True)
    F = Components.join(gradients) if all(gradients) else None
    return Found(Components.join(states), np.hstack(norms), F, np.hstack(energies))


def _sampled(run: FullRun) -> NDArray[np.bool_]:
    """A mask of the snapshots at which the full energy is checked."""
    mask, count = np.zeros(run.t.size, bool), min(SAMPLES, run.states.widest)
    known = run.energy.has_value and run.known_energy is not None
    mask[np.linspace(0, mask.size - 1, count).round().astype(int)] = known
    return mask


def _energies(H: Energy | None, Y: Array) -> Array:
    """H at each column, and the size of its terms there, (2, columns)."""
    if H is None:
        return np.zeros((2, 0))
    values = [H(y) for y in Y.T]
    sizes = [np.abs(y * H.gradient(y)).sum() / 2 for y in Y.T]
    return np.array([values, sizes])
