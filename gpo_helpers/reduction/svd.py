"""Leading singular vectors of the blocks of a snapshot matrix, in a few passes over it.

This is randomized subspace iteration (Halko, Martinsson and Tropp, 2011) with a fixed seed. Each
product is orthonormalised, so singular values survive down to round-off of the first, where a
Gram matrix would lose all below 1e-8. The result does not depend on how the data are tiled.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from gpo_helpers.base.checks import Array
from gpo_helpers.base.threads import one_blas_thread
from gpo_helpers.streaming.passes import Snapshots, Tile, by_column, by_row

EXACT = 2e8  # operations below which a full decomposition costs no time worth saving
ITERATIONS = 3  # at most, of two passes each; one is the rule
GAP = 0.3  # the sketch's last singular value over the last one wanted, below which it is converged
FLOOR = 1e-14  # of the first singular value: round-off
CACHE = 2**17  # entries of a matrix that is factored within the processor's cache


@dataclass(frozen=True, eq=False)
class Blocks:
    """The matrices Y_b: equal row blocks of the runs side by side, or all blocks `joined` so.

    Each method is one pass. The first axis of its arguments and of its result is b.
    """

    runs: list[Snapshots]
    count: int
    joined: bool = False

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Of each matrix."""
        columns = sum(run.shape[1] for run in self.runs)
        return self.runs[0].shape[0] // self.count, columns * (self.count if self.joined else 1)

    def times(self, W: Array) -> Array:
        """Y_b W_b."""
        n, parts = self.shape[0], self._by_run(W)

        def product(Y: Array, tile: Tile) -> Array:
            out = np.empty((len(Y), W.shape[-1]))
            for b, _, own in _blocks(tile, n):
                np.matmul(Y[own], parts[tile.run][b, tile.columns], out=out[own])
            return out

        total = by_row(self.runs, product, "Basis").reshape(self.count, n, -1)
        return total.sum(axis=0, keepdims=True) if self.joined else total

    def transposed_times(self, Q: Array) -> Array:
        """Y_bᵀ Q_b."""
        n, count = self.shape[0], self.count

        def product(Y: Array, tile: Tile) -> Array:
            out = np.zeros((count, Q.shape[-1], Y.shape[1]))
            for b, rows, own in _blocks(tile, n):
                np.matmul(Q[b % len(Q), rows].T, Y[own], out=out[b])
            return out

        total = np.concatenate(by_column(self.runs, product, "Basis"), axis=-1)
        return np.ascontiguousarray(total.mT).reshape(len(Q), -1, Q.shape[-1])

    def distance(self, Q: Array, W: Array) -> Array:
        """‖Y_b − Q_b W_bᵀ‖², formed explicitly, since a difference of norms would cancel."""
        n, count, parts = self.shape[0], self.count, self._by_run(W)

        def squares(Y: Array, tile: Tile) -> Array:
            out = np.zeros((count, Y.shape[1]))
            for b, rows, own in _blocks(tile, n):
                rest = np.empty_like(Y[own])
                np.matmul(Q[b % len(Q), rows], parts[tile.run][b, tile.columns].T, out=rest)
                rest -= Y[own]
                out[b] = np.einsum("ij,ij->j", rest, rest)
            return out

        return np.hstack(by_column(self.runs, squares, "Basis")).reshape(len(Q), -1).sum(axis=1)

    def _by_run(self, W: Array) -> list[Array]:
        ends = np.cumsum([run.shape[1] for run in self.runs])
        return np.split(W.reshape(self.count, -1, W.shape[-1]), ends[:-1], axis=1)


def _blocks(tile: Tile, n: int) -> Iterator[tuple[int, slice, slice]]:
    """Each block of n rows that a tile meets, and the common rows in the block and in the tile."""
    first, last = tile.rows.start, tile.rows.stop
    for b in range(first // n, -(-last // n)):
        start, stop = max(first, b * n), min(last, (b + 1) * n)
        yield b, slice(start - b * n, stop - b * n), slice(start - first, stop - first)


def leading_svd(Y: Blocks, rank: int) -> tuple[Array, Array, Array]:
    """U (blocks, n, l), s (blocks, l) and Yᵀ U, for some l ≥ rank. The first `rank` are sound."""
    (n, k), matrices = Y.shape, 1 if Y.joined else Y.count
    width = min(n, k) if n * k * min(n, k) <= EXACT else min(n, k, rank + max(20, rank // 2))
    W = np.random.default_rng(0).standard_normal((matrices, k, width))
    if width == k:
        W[:] = np.eye(k)
    for iteration in range(ITERATIONS + 1):
        Q = Y.times(W)
        _orthonormalise(Q)
        W = Y.transposed_times(Q)
        R = _orthonormalise(W)
        U, s, _ = np.linalg.svd(R.mT)
        gap = np.all(s[:, -1] <= np.maximum(GAP * s[:, rank - 1], FLOOR * s[:, 0]))
        if width == min(n, k) or (iteration and gap) or iteration == ITERATIONS:
            break
        Q = np.empty(0)  # the largest array of a fit goes before the next is made
    # The sign of a singular vector is arbitrary. A fixed one makes runs comparable.
    probe = np.random.default_rng(0).standard_normal(n)
    U *= np.where((probe @ Q)[:, None] @ U < 0, -1, 1)
    for part in _slabs(Q):
        part[:] = part @ U
    return Q, s, W @ (R @ U)


@one_blas_thread()
def _orthonormalise(stack: Array) -> Array:
    """Overwrite each matrix with the Q of its QR factors, and return the R.

    Slabs of rows are factored alone, and then their triangles together (Demmel et al., 2012).
    """
    slabs = _slabs(stack)
    if len(slabs) == 1:
        factors = [scipy.linalg.qr(M, mode="economic", check_finite=False) for M in stack]
        stack[:] = [Q for Q, _ in factors]
        return np.array([R for _, R in factors])
    triangles = np.concatenate([_orthonormalise(slab) for slab in slabs], axis=1)
    R = _orthonormalise(triangles)
    for slab, rotation in zip(slabs, np.split(triangles, len(slabs), axis=1), strict=True):
        slab[:] = slab @ rotation
    return R


def _slabs(stack: Array) -> list[Array]:
    _, n, width = stack.shape
    return np.array_split(stack, max(1, n // max(CACHE // width, 16 * width)), axis=1)
