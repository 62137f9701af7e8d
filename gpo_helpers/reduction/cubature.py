"""Hyper-reduction by empirical cubature: the potential summed over a few weighted points.

Sampling the energy, and not its gradient, leaves the model an exact gradient system. Points are
chosen greedily and weights by non-negative least squares (Hernández, Caicedo and Ferrer, 2017),
so that the sampled ∇V matches the true one on the projected snapshots.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from gpo_helpers.base.checks import Array
from gpo_helpers.base.progress import progress
from gpo_helpers.energy.potential import Potential
from gpo_helpers.reduction.projection import Projection
from gpo_helpers.reduction.restriction import restricted

CANDIDATES = 600  # snapshots looked at, of which the most distinct are matched
CONDITIONS = 5000  # rows of the least-squares problem, at most
MOST = 1500  # points, beyond which the search costs more than sampling is likely to save
ENTRIES = 2**25  # of any one array, at most: 256 MB


@dataclass(frozen=True, eq=False)
class Cubature:
    """The sampled points, and the factors of their weights."""

    points: Any
    factors: Array
    size: int  # of the grid that they were chosen from
    gradient_error: float  # of the sampled ∇V on the snapshots, relative
    energy_error: float  # of the sampled V on the snapshots, relative to the sum of |w f|


def choose_points(data: Projection, tolerance: float) -> Cubature:
    """Few points whose ∇V is within the relative `tolerance`, where the snapshots allow it."""
    potentials = [restricted(run.energy, data.basis).potential for run in data.runs]
    kinds = [V for V in potentials if isinstance(V, Potential)]
    if len(kinds) < len(potentials) or len({V.weights.size for V in kinds}) > 1:
        raise ValueError(
            "hyper_reduction samples a SymPy potential, on the same points in every run. A "
            "quadratic energy needs none, and a black box has no points: leave it out."
        )
    size, scale = kinds[0].weights.size, data.basis.scale
    each = max(2, min(CANDIDATES, ENTRIES // (size * len(kinds[0].density.symbols))) // len(kinds))
    samples = [
        (V, _spread(run.x / scale[:, None], each) * scale[:, None])
        for V, run in zip(kinds, data.runs, strict=True)
    ]
    G = _conditions(samples, scale, tolerance)
    target, rule = tolerance / 2, None
    for _ in range(4):  # the conditions are a compression, so the true error has the last word
        points, factors = _greedy(G, target, rule)
        rule = _measured(Cubature(points, factors, size, 0.0, 0.0), samples, scale)
        if rule.gradient_error <= tolerance:
            return rule
        if len(points) >= MOST:
            break
        target /= 3
    return Cubature(np.arange(size), np.ones(size), size, 0.0, 0.0)


def _spread(x: Array, count: int) -> Array:
    """Columns evenly spaced along the path, so that a quick transient is not missed."""
    length = np.append(0, np.cumsum(np.linalg.norm(np.diff(x), axis=0)))
    length += np.linspace(0, length[-1], len(length))  # and no slow phase either
    return x[
        :,
        np.unique(
            np.searchsorted(length, np.linspace(0, length[-1], count)).clip(0, len(length) - 1)
        ),
    ]


def _conditions(samples: list[tuple[Potential, Array]], scale: Array, tolerance: float) -> Array:
    """G (conditions, points), such that |G (factors − 1)| is the error of the sampled ∇V and V."""
    first = samples[0][0]
    lift = (np.asarray(first.lift) * scale).reshape(-1, first.weights.size, len(scale))
    lift = lift[:, :, lift.any(axis=(0, 1))]
    partials = np.hstack(
        [
            (V.weights[:, None] * V.density(V.fields(x), 1)).reshape(-1, x.shape[1])
            for V, x in samples
        ]
    )
    values = np.hstack([V.weights[:, None] * V.density(V.fields(x))[0] for V, x in samples])
    rows = min(CONDITIONS, ENTRIES // len(values))
    patterns = _principal(partials, tolerance / 10, max(1, rows // (lift.shape[2] + 1)))
    G = np.einsum("fpr,fpj->jrp", lift, patterns.reshape(*lift.shape[:2], -1)).reshape(
        -1, len(values)
    )
    # The gradient fixes V up to a constant. These rows fix that too, so that H stays comparable.
    levels = _principal(values, tolerance / 10, patterns.shape[1]).T
    gradient, level = np.linalg.norm(G.sum(axis=1)), np.linalg.norm(np.abs(values).sum(axis=0))
    return np.vstack([G / (gradient or 1), levels / (level or 1)])


def _principal(M: Array, tolerance: float, most: int) -> Array:
    """Fewer columns with nearly the same M Mᵀ."""
    U, s, _ = scipy.linalg.svd(M, full_matrices=False)
    return (U * s)[:, : np.clip(np.sum(s > tolerance * s[0]), 1, most)]


def _greedy(G: Array, target: float, start: Cubature | None) -> tuple[Any, Array]:
    """Non-negative factors on few points with |G factors − G 1| ≤ target, if that can be had."""
    b, lengths = G.sum(axis=1), np.linalg.norm(G, axis=0)
    points = np.zeros(0, int) if start is None else start.points
    factors = np.zeros(0) if start is None else start.factors
    last = np.inf
    for _ in progress(iter(int, 1), "Choosing points"):
        residual = b - G[:, points] @ factors
        error = float(np.linalg.norm(residual))
        if points.size and (error <= target or error > 0.999 * last or points.size >= MOST):
            break
        # Neighbours score alike, so a batch is drawn from many good points by pivoted QR.
        score = (residual @ G) / np.where(lengths > 0, lengths, 1)
        score[points] = -np.inf
        batch = 4 + points.size // 8
        good = np.argsort(-score)[: min(8 * batch, len(score) - points.size)]
        weighted = G[:, good] * (score[good] / np.where(lengths[good] > 0, lengths[good], 1))
        new = good[scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][:batch]]
        points = np.append(points, new)
        keep, factors = _positive_fit(G[:, points], b, error)
        points, last = points[keep], error
    order = np.argsort(points)
    return points[order], factors[order]


def _positive_fit(M: Array, b: Array, to_beat: float) -> tuple[Any, Array]:
    """Some columns of M, and positive factors with which they fit b."""
    whole = R = scipy.linalg.qr(np.column_stack([M, b]), mode="raw")[1]
    keep = np.arange(M.shape[1])
    # Dropping all negative factors at once is quick, and usually enough.
    while len(R) > keep.size > 0 and np.abs(np.diag(R)[:-1]).min() > 0:
        factors = scipy.linalg.solve_triangular(R[:-1, :-1], R[:-1, -1])
        if factors.min() > 0:
            if abs(R[-1, -1]) < 0.95 * to_beat:
                return keep, factors
            break
        keep = keep[factors > 0]
        R = scipy.linalg.qr(whole[:, [*keep, -1]], mode="raw")[1]
    factors = nnls(whole[:, :-1], whole[:, -1], maxiter=30 * M.shape[1])[0]
    keep = np.flatnonzero(factors) if factors.any() else np.zeros(1, int)
    return keep, factors[keep]


def _measured(rule: Cubature, samples: list[tuple[Potential, Array]], scale: Array) -> Cubature:
    squares = np.zeros(4)
    for V, x in samples:
        sampled, gradient = V.sample(rule.points, rule.factors), V.gradient(x)
        size = np.abs(V.weights) @ np.abs(V.density(V.fields(x))[0])
        error = sampled.gradient(x) - gradient
        parts = (error.T * scale, gradient.T * scale, sampled.value(x) - V.value(x), size)
        squares += [np.sum(part**2) for part in parts]
    errors = np.sqrt(squares[::2] / np.where(squares[1::2] > 0, squares[1::2], 1))
    return replace(rule, gradient_error=float(errors[0]), energy_error=float(errors[1]))
