"""Snapshots in any number: two solitons of the KdV equation, one overtaking the other.

Hirota's formula u = 2 (log τ)ₓₓ is exact, and its terms separate into x and t. So the snapshots
are made about as fast as a disk takes them.
"""

import os
from pathlib import Path

import numpy as np

import gpo_helpers as gpo

P, Q = 1.6, 1.1  # wave numbers; the speeds are their squares
HALF_TIME = 2.0  # the solitons stay far from the ends of the interval
PIECE = 2**19  # entries made at a time


def times(k: int) -> np.ndarray:
    return np.linspace(-HALF_TIME, HALF_TIME, k)


def write(path: Path, n: int, k: int, order: str, dtype: str = "<f8") -> None:
    """A .npy file of shape (n, k), with contiguous snapshots ("F") or histories of points ("C")."""
    # τ = Σ c exp(a x − b t), so τ τₓₓ − τₓ² has a term for each pair of these four.
    a, b = np.array([0, P, Q, P + Q]), np.array([0, P**3, Q**3, P**3 + Q**3])
    c = np.array([1, 1, 1, ((P - Q) / (P + Q)) ** 2])
    X, T = c * np.exp(np.outer(gpo.KdV(n=n).x, a)), np.exp(-np.outer(times(k), b))
    slow, fast = (T, X) if order == "F" else (X, T)
    i, j = np.triu_indices(4, 1)
    pairs, lines = 2 * (a[i] - a[j]) ** 2 * fast[:, i] * fast[:, j], max(1, PIECE // len(fast))
    with path.open("wb") as file:
        header = {"descr": dtype, "fortran_order": order == "F", "shape": (n, k)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, len(slow), lines):
            part = slow[start : start + lines]
            u = (part[:, i] * part[:, j]) @ pairs.T / (part @ fast.T) ** 2
            file.write(u.astype(dtype, copy=False).data)
        file.flush()
        os.fsync(file.fileno())
