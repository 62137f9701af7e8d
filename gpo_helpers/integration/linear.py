"""The midpoint rule for a small system with a quadratic energy, where a step is one matrix."""

from collections.abc import Iterator

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.energy import Energy
from gpo_helpers.integration.stepping import IntegrationError, response, schedule

BLOCK = 512  # states advanced by one product: enough for BLAS to reach its peak
STRIDE = 2**28  # multiplications between chances to interrupt


def run_linear(
    D: Array, H: Energy, scale: Array, state: Array, t: Array, dt: float | None, out: Array
) -> Iterator[int]:
    """As `Stepper.run`, for a quadratic H. D and H are those of the coordinates state / scale."""
    out[0], zero, units = state, np.zeros_like(state), np.append(scale, 1)
    A, b = H.hessian(zero), H.gradient(zero)
    for first, last, substeps, h in schedule(t, dt):
        # One more coordinate, fixed at 1, makes the affine step a matrix.
        P = np.eye(len(A) + 1)
        try:
            P[:-1] += response(D, A, h) @ np.column_stack([A, b])
        except np.linalg.LinAlgError:
            raise IntegrationError(t[first], t[: first + 1], out[: first + 1].T) from None
        for done in _powers(units[:, None] * P / units, substeps, out[first : last + 1]):
            done += first
            if not np.isfinite(out[max(first, done - BLOCK) : done]).all():  # an overflow lasts
                done = int(np.argmin(np.isfinite(out[:done]).all(axis=1)))
                raise IntegrationError(t[done - 1], t[:done], out[:done].T)
            yield done


def _powers(P: Array, substeps: int, rows: Array) -> Iterator[int]:
    """Fill the rows after the first. P^m takes m rows to the next m, and m doubles up to BLOCK."""
    (k, r), done, m = rows.shape, 1, 1
    with np.errstate(all="ignore"):
        P = np.ascontiguousarray(np.linalg.matrix_power(P, substeps).T)
    affine = P[r, :r].any()
    while done < k:
        stop = min(k, done + STRIDE // r**2 + 1)
        with np.errstate(all="ignore"):
            while done < stop:
                new = rows[done : done + m]
                np.matmul(rows[done - m : done - m + len(new)], P[:r, :r], out=new)
                if affine:
                    new += P[r, :r]
                done += len(new)
                if done == 2 * m <= BLOCK and k > 4 * r:  # a square costs as much as r rows
                    P, m = P @ P, 2 * m
        yield done
