"""The reduced basis, by proper orthogonal decomposition (POD)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from gpo_helpers.base.checks import EPS, Array, choice, count, number, real_array
from gpo_helpers.energy.potential import like
from gpo_helpers.reduction.svd import Blocks, leading_svd
from gpo_helpers.streaming.passes import Snapshots, by_row, inner_products, shape_of, trajectories

Rank = int | Sequence[int]

FIRST_GUESS = 24  # modes tried first for a tolerance, and doubled until it is met


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """y ≈ center + modes @ x, with orthonormal modes, block by block.

    Attributes
    ----------
    modes : (n, r) ndarray
        Block diagonal, for equal parts of the state.
    singular_values : (r,) ndarray
        One for each mode, so they fall within each block.
    ranks : tuple of ints
        The number of modes of each block.
    center : (n,) ndarray or None
    """

    modes: Array
    singular_values: Array
    ranks: tuple[int, ...]
    center: Array | None = None

    @property
    def rank(self) -> int:
        """The dimension r, of all blocks together."""
        return sum(self.ranks)

    def compress(self, states: Any) -> Array:
        """The coordinates (r,) or (r, k) of states (n,) or (n, k)."""
        if type(states) is not np.ndarray and shape_of(states)[:-1] == (len(self.modes),):
            return inner_products([trajectories(states)[0].centered(self.center)], self.modes)[0]
        y = _columns("states", states, len(self.modes))
        y = y if self.center is None else y - like(self.center, y)
        return np.concatenate([self.modes[rows, own].T @ y[rows] for rows, own in self.parts])

    def decompress(self, coordinates: Any) -> Array:
        """The states (n,) or (n, k) of coordinates (r,) or (r, k)."""
        x = _columns("coordinates", coordinates, self.rank)
        y = np.empty((len(self.modes), *x.shape[1:]))
        for rows, own in self.parts:
            np.matmul(self.modes[rows, own], x[own], out=y[rows])
        if self.center is not None:
            y += like(self.center, y)
        return y

    def truncate(self, rank: Rank) -> "Basis":
        """The basis of the first `rank` modes of each block."""
        ranks = _ranks(rank, len(self.ranks), self.ranks, "the basis has only")
        kept = self._leading(ranks)
        modes = np.ascontiguousarray(self.modes[:, kept])
        return replace(self, modes=modes, singular_values=self.singular_values[kept], ranks=ranks)

    def _leading(self, ranks: tuple[int, ...]) -> Any:
        """The indices of the first modes of each block."""
        return np.concatenate(
            [own.start + np.arange(r) for (_, own), r in zip(self.parts, ranks, strict=True)]
        )

    @cached_property
    def parts(self) -> list[tuple[slice, slice]]:
        """For each block, its rows of the state and its own modes."""
        n, ends = len(self.modes) // len(self.ranks), np.cumsum(self.ranks).tolist()
        return [
            (slice(i * n, (i + 1) * n), slice(end - r, end))
            for i, (r, end) in enumerate(zip(self.ranks, ends, strict=True))
        ]

    @cached_property
    def scale(self) -> Array:
        """For each mode, the size of its block relative to the largest.

        Dividing by it frees a fit from the units of the fields. Powers of two round nothing.
        """
        sizes = np.array([self.singular_values[own][0] for _, own in self.parts])
        if self.center is not None:  # a block that stays at its center is not small, but still
            sizes = np.maximum(sizes, [1e-4 * np.abs(self.center[i]).max() for i, _ in self.parts])
        sizes = np.where(sizes > 0, sizes / sizes.max(), 1.0)
        return np.repeat(2 ** np.round(np.log2(sizes)), self.ranks)

    def __repr__(self) -> str:
        ranks = " + ".join(map(str, self.ranks))
        return (
            f"Basis(n = {len(self.modes)}, rank {ranks}{', centred' * (self.center is not None)})"
        )


def pod(
    states: Any,
    rank: Rank | None = None,
    blocks: int = 1,
    center: Any = None,
    *,
    tolerance: float | None = None,
    cotangent_lift: bool = False,
) -> Basis:
    """The leading left singular vectors of the snapshots.

    Parameters
    ----------
    states : (n, k) array, or a list of them
    rank : int, or one int for each block
        Modes per block.
    blocks : int
        Equal parts of the state, with a basis each.
    center : None, "initial", "mean" or (n,) array
        Subtracted first. "initial" is the first snapshot of the first run.
    tolerance : float
        In place of `rank`: keep the fewest modes that leave at most this relative projection
        error in each block, measured from the center.
    cotangent_lift : bool
        Give all blocks the same modes, from their snapshots side by side.
    """
    runs = trajectories(states)
    n = runs[0].shape[0]
    if n % count("blocks", blocks):
        raise ValueError(f"blocks is {blocks}, but a state of size {n} has no such equal parts.")
    if (rank is None) == (tolerance is None):
        raise ValueError("Give one of rank= (modes per block) and tolerance= (a relative error).")
    if cotangent_lift and blocks == 1:
        raise ValueError("cotangent_lift shares modes between blocks. Give blocks=2 as well.")
    center = _center(center, runs)
    Y = Blocks([run.centered(center) for run in runs], blocks, cotangent_lift)
    if rank is not None:
        source = f"{Y.shape[1]} snapshots of size {Y.shape[0]} span at most"
        ranks = _ranks(rank, blocks, (min(Y.shape),) * blocks, source)
        U, s, _ = leading_svd(Y, max(ranks))
    else:
        U, s, ranks = _to_tolerance(Y, number("tolerance", tolerance, above=0, below=1))
    if not s.any():
        raise ValueError(
            "states are constant: all equal the center, or zero. Give snapshots that move."
        )
    modes = scipy.linalg.block_diag(*(U[b % len(U), :, :r] for b, r in enumerate(ranks)))
    values = np.concatenate([s[b % len(s), :r] for b, r in enumerate(ranks)])
    return Basis(modes, values, ranks, center)


def _to_tolerance(Y: Blocks, tolerance: float) -> tuple[Array, Array, tuple[int, ...]]:
    guess = min(FIRST_GUESS, *Y.shape)
    while True:
        U, s, W = leading_svd(Y, guess)
        # lost[b, r] is the squared error of r modes. No tolerance reaches below round-off.
        lost = np.column_stack([s**2, Y.distance(U, W)])[:, ::-1].cumsum(axis=1)[:, ::-1]
        needed = np.sum(lost > max(tolerance, 20 * EPS) ** 2 * lost[:, :1], axis=1)
        if needed.max() <= guess or s.shape[1] == min(Y.shape):
            return U, s, tuple(np.resize(needed.clip(1, s.shape[1]), Y.count).tolist())
        guess = min(2 * guess, *Y.shape)
        del U  # before a larger one is made


def _ranks(rank: Any, blocks: int, limits: tuple[int, ...], source: str) -> tuple[int, ...]:
    ranks = tuple(count("rank", r) for r in (rank if np.ndim(rank) else [rank] * blocks))
    if len(ranks) != blocks:
        raise ValueError(
            f"rank has {len(ranks)} entries for {blocks} block(s). Give one, or one each."
        )
    for r, limit in zip(ranks, limits, strict=True):
        if r > limit:
            raise ValueError(f"rank is {r}, but {source} {limit} modes. Lower the rank.")
    return ranks


def _center(center: Any, runs: list[Snapshots]) -> Array | None:
    if center is None:
        return None
    if not isinstance(center, str):
        vector = real_array("center", center).ravel().copy()
        return _columns("center", vector, runs[0].shape[0])
    if choice("center", center, ("initial", "mean")) == "initial":
        return runs[0].read(slice(0, 1))[:, 0].copy()
    total = by_row(runs, lambda Y, _: Y.sum(axis=1), "Mean")
    return total / sum(run.shape[1] for run in runs)


def _columns(name: str, value: Any, size: int) -> Array:
    array = real_array(name, value)
    if array.ndim not in (1, 2) or len(array) != size:
        hint = " Transpose it." if array.shape[1:] == (size,) else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but must be ({size},) or ({size}, k).{hint}"
        )
    return array
