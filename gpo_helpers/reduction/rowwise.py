"""The parts of a projection for large snapshots that are stored row by row.

Each group of whole columns would read all of such a file again. Without ∇H, which needs them,
three passes that follow the storage give the same numbers: the coordinates, and the two below.
"""

import numpy as np
from numpy.typing import NDArray

from gpo_helpers.base.checks import Array
from gpo_helpers.reduction.basis import Basis
from gpo_helpers.streaming.passes import Snapshots, Tile, by_column, by_row


def squares(runs: list[Snapshots], basis: Basis, x: list[Array]) -> list[Array]:
    """For each run, squared norms (2, blocks, k): of its part outside the basis, and of it all."""

    def add_up(Y: Array, tile: Tile) -> Array:
        rest = np.matmul(basis.modes[tile.rows], x[tile.run][:, tile.columns], out=np.empty_like(Y))
        rest -= Y if basis.center is None else Y - basis.center[tile.rows, None]
        ends = [max(0, rows.stop - tile.rows.start) for rows, _ in basis.parts[:-1]]
        return np.array(
            [[np.einsum("ij,ij->j", P, P) for P in np.split(M, ends)] for M in (rest, Y)]
        )

    return by_column(runs, add_up, "Projecting")


def columns(run: Snapshots, chosen: NDArray[np.bool_]) -> Array:
    """The few snapshots that a mask (k,) marks."""
    place = np.cumsum(chosen) - 1

    def pick(Y: Array, tile: Tile) -> Array:
        out, here = np.zeros((len(Y), place[-1] + 1)), chosen[tile.columns]
        out[:, place[tile.columns][here]] = Y[:, here]
        return out

    return by_row([run], pick, "Sampling")
