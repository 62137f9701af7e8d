"""The nearest negative semidefinite matrix, under a weight for each entry."""

import numpy as np

from gpo_helpers.checks import Array


def nearest_semidefinite(target: Array, weights: Array, w: Array) -> Array:
    """A factor G of the S = −G Gᵀ that minimises Σ weights · (S − target)², by ADMM."""
    d = w**0.25
    scale = np.outer(d, d)
    target, weights = target * scale, weights / scale**2
    point = target
    for _ in range(1000):
        values, vectors = np.linalg.eigh(point)
        G = vectors * np.sqrt(np.maximum(-values, 0))
        S = -G @ G.T
        step = (weights * target + 2 * S - point) / (weights + 1) - S
        if np.linalg.norm(step) <= 1e-13 * np.linalg.norm(point):
            break
        point = point + 1.6 * step
    return G / d[:, None]
