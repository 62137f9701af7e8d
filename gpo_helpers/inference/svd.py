"""Leading singular vectors of the blocks of a snapshot matrix, in a few passes over it.

This is randomized subspace iteration (Halko, Martinsson and Tropp, 2011) with a fixed seed. Each
product is orthonormalised, so singular values survive down to round-off of the first, where a
Gram matrix would lose all below 1e-8. The result does not depend on how the data are tiled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from gpo_helpers.checks import Array
from gpo_helpers.snapshots import Snapshots

EXACT = 2e8  # operations below which a full decomposition costs no time worth saving
ITERATIONS = 3  # at most, of two passes each; one is the rule
GAP = 0.3  # the sketch's last singular value over the last one wanted, below which it is converged
FLOOR = 1e-14  # of the first singular value: round-off


@dataclass(frozen=True, eq=False)
class Blocks:
    """The matrices Y_b: equal row blocks of the runs side by side, or all blocks `joined` so."""

    runs: list[Snapshots]
    count: int
    joined: bool = False

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Of each matrix."""
        columns = sum(run.shape[1] for run in self.runs)
        return self.runs[0].shape[0] // self.count, columns * (self.count if self.joined else 1)

    def times(self, W: Array) -> Array:
        """Y_b W_b for each b. Here and below, the first axis is b."""
        W = W.reshape(self.count, -1, W.shape[-1])
        total, start = np.zeros((self.count, self.shape[0], W.shape[-1])), 0
        for run in self.runs:
            part, start = W[:, start : start + run.shape[1]], start + run.shape[1]
            for product in run.sweep(lambda Y, j, W=part: self._split(Y) @ W[:, j], "Basis"):  # type: ignore[misc]
                total += product
        return total.sum(axis=0, keepdims=True) if self.joined else total

    def transposed_times(self, Q: Array) -> Array:
        """Y_bᵀ Q_b."""
        parts = [
            part
            for run in self.runs
            for part in run.sweep(lambda Y, _: self._split(Y).mT @ Q, "Basis")
        ]
        return np.concatenate(parts, axis=1).reshape(len(Q), -1, Q.shape[-1])

    def outside(self, Q: Array) -> Array:
        """‖Y_b − Q_b Q_bᵀ Y_b‖², formed explicitly, since a difference of norms would cancel."""

        def squares(Y: Array, _: slice) -> Array:
            Y = self._split(Y)
            return np.sum((Y - Q @ (Q.mT @ Y)) ** 2, axis=(1, 2))

        total = np.sum([part for run in self.runs for part in run.sweep(squares, "Basis")], axis=0)
        return total.sum(keepdims=True) if self.joined else total

    def _split(self, Y: Array) -> Array:
        return Y.reshape(self.count, -1, Y.shape[1])


def leading_svd(Y: Blocks, rank: int) -> tuple[Array, Array]:
    """Vectors (blocks, n, l) and values (blocks, l), for some l ≥ rank. The first `rank` are sound."""
    (n, k), matrices = Y.shape, 1 if Y.joined else Y.count
    width = min(n, k) if n * k * min(n, k) <= EXACT else min(n, k, rank + max(20, rank // 2))
    W = np.random.default_rng(0).standard_normal((matrices, k, width))
    for iteration in range(ITERATIONS + 1):
        Q = _qr(Y.times(W))[0]
        W, R = _qr(Y.transposed_times(Q))
        U, s, _ = np.linalg.svd(R.mT)
        gap = np.all(s[:, -1] <= np.maximum(GAP * s[:, rank - 1], FLOOR * s[:, 0]))
        if iteration and (gap or width == min(n, k)):
            break
    U = Q @ U
    # The sign of a singular vector is arbitrary. A fixed one makes runs comparable.
    probe = np.random.default_rng(0).standard_normal(n)
    return U * np.where(probe @ U < 0, -1, 1)[:, None], s


def _qr(stack: Array) -> tuple[Array, Array]:
    factors = [scipy.linalg.qr(M, mode="economic", check_finite=False) for M in stack]
    return np.array([Q for Q, _ in factors]), np.array([R for _, R in factors])
