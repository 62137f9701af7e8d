"""The reduced basis, by proper orthogonal decomposition (POD)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from gpo_helpers.base.checks import EPS, Array, choice, number, real_array
from gpo_helpers.energy.potential import like
from gpo_helpers.reduction import basis_checks as checked
from gpo_helpers.reduction.svd import Blocks, Factors, leading_svd
from gpo_helpers.streaming.passes import Snapshots, inner_products, mean, shape_of, trajectories
from gpo_helpers.streaming.tiles import slices

Rank = int | Sequence[int]

FIRST_GUESS = 24  # modes tried first for a tolerance, and doubled until it is met
STILL = 1e-4  # of its center: the least size of a block, which is not small for keeping still


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """y ≈ center + modes @ x, with orthonormal modes, block by block.

    Attributes
    ----------
    modes : (n, r) ndarray
        Orthonormal, and block diagonal.
    singular_values : (r,) ndarray
        One for each mode, so they fall within each block.
    ranks : tuple of ints
        The number of modes of each block.
    center : (n,) ndarray or None
    sizes : tuple of ints
        The number of rows of each block. By default they are equal.
    """

    modes: Array
    singular_values: Array
    ranks: tuple[int, ...]
    center: Array | None = None
    sizes: tuple[int, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update(checked.fields(**vars(self)))
        checked.orthonormal(self.modes, self.parts)

    @property
    def rank(self) -> int:
        """The dimension r, of all blocks together."""
        return sum(self.ranks)

    def compress(self, states: Any) -> Array:
        """The coordinates (r,) or (r, k) of states (n,) or (n, k)."""
        if type(states) is not np.ndarray and shape_of(states)[:-1] == (len(self.modes),):
            stored = trajectories(states)[0].centered(self.center)
            return inner_products([stored], self.modes)[0]
        y = checked.columns("states", states, len(self.modes))
        y = y if self.center is None else y - like(self.center, y)
        return np.concatenate([self.modes[rows, own].T @ y[rows] for rows, own in self.parts])

    def decompress(self, coordinates: Any) -> Array:
        """The states (n,) or (n, k) of coordinates (r,) or (r, k)."""
        x = checked.columns("coordinates", coordinates, self.rank)
        y = np.empty((len(self.modes), *x.shape[1:]))
        for rows, own in self.parts:
            np.matmul(self.modes[rows, own], x[own], out=y[rows])
        if self.center is not None:
            y += like(self.center, y)
        return y

    def truncate(self, rank: Rank) -> "Basis":
        """The basis of the first `rank` modes of each block."""
        ranks = checked.ranks(rank, self.ranks, ["the basis has only"] * len(self.ranks))
        kept = self._leading(ranks)
        modes = np.ascontiguousarray(self.modes[:, kept])
        return unchecked_basis(modes, self.singular_values[kept], ranks, self.center, self.sizes)

    def _leading(self, ranks: tuple[int, ...]) -> Any:
        """The indices of the first modes of each block."""
        starts = [own.start for _, own in self.parts]
        return np.concatenate([i + np.arange(r) for i, r in zip(starts, ranks, strict=True)])

    @cached_property
    def parts(self) -> list[tuple[slice, slice]]:
        """For each block, its rows of the state and its own modes."""
        return list(zip(slices(self.sizes), slices(self.ranks), strict=True))

    @cached_property
    def scale(self) -> Array:
        """For each mode, the size of its block relative to the largest.

        Dividing by it frees a fit from the units of the fields. Powers of two round nothing.
        """
        sizes = np.array([self.singular_values[own][0] for _, own in self.parts])
        if self.center is not None:
            centers = np.array([np.abs(self.center[rows]).max() for rows, _ in self.parts])
            sizes = np.maximum(sizes, STILL * centers)
        sizes = np.where(sizes > 0, sizes / (sizes.max() or 1), 1.0)
        return np.repeat(2 ** np.round(np.log2(sizes)), self.ranks)

    def __repr__(self) -> str:
        ranks = " + ".join(map(str, self.ranks))
        centred = "" if self.center is None else ", centred"
        return f"Basis(n = {len(self.modes)}, rank {ranks}{centred})"


def unchecked_basis(
    modes: Array,
    singular_values: Array,
    ranks: tuple[int, ...],
    center: Array | None,
    sizes: tuple[int, ...],
) -> Basis:
    """A basis from parts that are sound by construction, or that a saved model was fitted on."""
    basis = object.__new__(Basis)
    vars(basis).update(
        modes=modes, singular_values=singular_values, ranks=ranks, center=center, sizes=sizes
    )
    return basis


def pod(
    states: Any,
    rank: Rank | None = None,
    blocks: int | Sequence[int] = 1,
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
    blocks : int, or a sequence of ints
        Parts of the state with a basis each: how many equal ones, or the rows of each.
    center : None, "initial", "mean" or (n,) array
        Subtracted first. "initial" is the first snapshot of the first run.
    tolerance : float
        In place of `rank`: keep the fewest modes that leave at most this relative projection
        error in each block, measured from the center.
    cotangent_lift : bool
        Give all blocks the same modes, from their snapshots side by side.
    """
    runs = trajectories(states, size=_stated_size(blocks, center))
    sizes = checked.block_sizes(blocks, runs[0].shape[0])
    if (rank is None) == (tolerance is None):
        raise ValueError("Give one of rank= (modes per block) and tolerance= (a relative error).")
    if cotangent_lift and (len(sizes) == 1 or len(set(sizes)) > 1):
        raise ValueError("cotangent_lift shares modes between equal blocks. Give blocks=2 as well.")
    center = _center(center, runs)
    Y = Blocks([run.centered(center) for run in runs], sizes, cotangent_lift)
    if rank is None:
        factors, ranks = _to_tolerance(Y, number("tolerance", tolerance, above=0, below=1))
    else:
        factors, ranks = _to_rank(Y, rank)
    if not any(part.s.any() for part in factors):
        raise ValueError(
            "states are constant: all equal the center, or zero. Give snapshots that move."
        )
    kept = list(zip(Y.by_block(factors), ranks, strict=True))
    modes = scipy.linalg.block_diag(*(part.U[:, :r] for part, r in kept))
    singular_values = np.concatenate([part.s[:r] for part, r in kept])
    return unchecked_basis(modes, singular_values, ranks, center, sizes)


def _stated_size(blocks: Any, center: Any) -> int | None:
    """The length of a state, if the options tell it."""
    if np.ndim(blocks):
        return sum(checked.listed_sizes(blocks))
    return np.size(center) if np.ndim(center) else None


def _to_rank(Y: Blocks, rank: Rank) -> tuple[list[Factors], tuple[int, ...]]:
    shapes = Y.by_block(Y.shapes)
    reasons = [f"{k} snapshots of size {n} span at most" for n, k in shapes]
    ranks = checked.ranks(rank, [min(shape) for shape in shapes], reasons)
    return leading_svd(Y, max(ranks)), ranks


def _to_tolerance(Y: Blocks, tolerance: float) -> tuple[list[Factors], tuple[int, ...]]:
    tolerance = max(tolerance, 20 * EPS)  # none reaches below round-off
    guess = FIRST_GUESS
    while True:
        factors = leading_svd(Y, guess)
        ranks, settled = [], True
        for part, rest, shape in zip(factors, Y.distances(factors), Y.shapes, strict=True):
            lost = np.cumsum(np.append(part.s**2, rest)[::-1])[::-1]  # by 0, 1, 2, … modes
            needed = int(np.sum(lost > tolerance**2 * lost[0]))
            ranks.append(min(max(needed, 1), part.s.size))
            settled &= needed <= guess or part.s.size == min(shape)
        if settled:
            return factors, tuple(Y.by_block(ranks))
        guess *= 2
        del factors, part  # before larger ones are made


def _center(center: Any, runs: list[Snapshots]) -> Array | None:
    if center is None:
        return None
    if not isinstance(center, str):
        vector = real_array("center", center).ravel().copy()
        return checked.columns("center", vector, runs[0].shape[0])
    if choice("center", center, ("initial", "mean")) == "initial":
        return runs[0].read(slice(0, 1))[:, 0].copy()
    return mean(runs)
