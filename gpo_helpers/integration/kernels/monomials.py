"""The moments of the gradient of a polynomial, from its `layout.Tensor`."""

from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.integration.kernels.jit import index, kernel
from gpo_helpers.integration.kernels.vectors import add_product, clear, copy, distance, on_path


@kernel
def monomial_moments(counts: Any, rules: Any, Z: Array, levels: Array, moments: Array) -> None:
    """The moments of each monomial on the path Z, built up degree by degree."""
    (stages, _), part, top = moments.shape, len(rules.counts) - 1, len(counts) - 1
    for q in range(rules.counts[part]):
        on_path(Z, np.int64(0), rules.path[part, q], levels[0], Z.shape[1])
        for level in range(top):
            place = 0
            for i in range(Z.shape[1]):
                z = levels[0, i]
                for p in range(counts[level, i]):
                    levels[level + 1, index(place + p)] = z * levels[level, p]
                place += counts[level, i]
        for j in range(stages):
            place = 0
            for i in range(Z.shape[1]):
                z = levels[0, i] * rules.tests[part, q, j]
                for p in range(counts[top, i]):
                    k = index(place + p)
                    moments[j, k] = (moments[j, k] if q else 0.0) + z * levels[top, p]
                place += counts[top, i]


@kernel
def anchor(T: Any, Z: Array, near: float, anchors: Array, hessians: Array, packed: Array) -> float:
    """Keep a cubic's Hessian M(p) at an anchor p near each row of Z. Return the largest distance.

    A new anchor reads all of T, which costs as much as several iterations.
    """
    table, n, largest = T.table, Z.shape[1], 0.0
    for k in range(len(Z)):
        if k == 0 and distance(Z[0], anchors[1]) <= near < distance(Z[0], anchors[0]):
            copy(anchors[1], anchors[0])  # a step starts where the last one ended
            copy(hessians[1], hessians[0])
        away = distance(Z[k], anchors[k])
        if away <= near:
            largest = max(largest, away)
        else:
            copy(Z[k], anchors[k])
            clear(packed)
            add_product(T.matrix, Z[k], packed)
            M, places = hessians[k], table[0]
            for i in range(n * n):
                M[i] = packed[index(places[i])]
            for i in range(n):
                M[i * n + i] *= 2
    return largest


@kernel
def mix(pairs: Array, Z: Array, anchors: Array, mixed: Array) -> None:
    """The vectors whose products with those Hessians add up to one moment of a cubic's gradient.

    The moment is Σ c_kl M(z_k) z_l / 2. M is linear and M(x) y = M(y) x, so up to the squares of
    the distances to the anchors it equals Σ c_kl M(p_k) (z_l − p_l / 2).
    """
    rows, n = Z.shape
    clear(mixed)
    for k in range(rows):
        for m in range(rows):
            c = pairs[k, m]
            for i in range(n):
                mixed[index(k * n + i)] += c * (Z[m, i] - anchors[m, i] / 2)
