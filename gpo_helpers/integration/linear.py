"""The midpoint rule for a small system with a quadratic energy, where a step is one matrix."""

from collections.abc import Iterator

import numpy as np

from gpo_helpers.checks import Array
from gpo_helpers.integration.stepping import IntegrationError, response, schedule

BLOCK = 64  # states advanced by one product: enough for BLAS to reach its peak
STRIDE = 2**28  # multiplications between chances to interrupt


def run_linear(
    D: Array, A: Array, b: Array, state: Array, t: Array, dt: float | None, out: Array
) -> Iterator[int]:
    """As `Stepper.run`, for x' = D (A x + b)."""
    out[0] = state
    for first, last, substeps, h in schedule(t, dt):
        # One more coordinate, fixed at 1, makes the affine step a matrix.
        P = np.eye(len(A) + 1)
        try:
            P[:-1] += response(D, A, h) @ np.column_stack([A, b])
        except np.linalg.LinAlgError:
            raise IntegrationError(t[first], t[: first + 1], out[: first + 1].T) from None
        done = first + 1
        for stop in _powers(P, substeps, out[first : last + 1]):
            finite = np.isfinite(out[done : first + stop])
            if not finite.all():
                done += int(np.argmin(finite.all(axis=1)))
                raise IntegrationError(t[done - 1], t[:done], out[:done].T)
            yield (done := first + stop)


def _powers(P: Array, substeps: int, rows: Array) -> Iterator[int]:
    """Fill the rows after the first. P^m takes m rows to the next m, and m doubles up to BLOCK."""
    (k, r), done, m = rows.shape, 1, 1
    with np.errstate(all="ignore"):
        P = np.ascontiguousarray(np.linalg.matrix_power(P, substeps).T)
    while done < k:
        stop = min(k, done + STRIDE // r**2 + 1)
        with np.errstate(all="ignore"):
            while done < stop:
                new = rows[done : done + m]
                np.matmul(rows[done - m : done - m + len(new)], P[:r, :r], out=new)
                if P[r, :r].any():
                    new += P[r, :r]
                done += len(new)
                if done == 2 * m <= BLOCK and k > r:  # a square costs as much as r rows
                    P, m = P @ P, 2 * m
        yield done
