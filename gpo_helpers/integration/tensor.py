"""The gradient of a restricted polynomial potential as one matrix, whatever the grid.

V is a homogeneous polynomial of z, which is x with a 1 appended if needed. Then ∇V = T m(z),
where m(z) lists each monomial of one degree less once. Monomials are ordered by their last
variable first, so that those of one degree are products of each variable with a leading part of
those of the degree below.
"""

from functools import reduce
from math import comb
from typing import Any

import numpy as np
import sympy
from scipy.special import binom

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.potential import Potential

LARGEST = 2**23  # entries of the unsymmetrised tensor, which is formed on the way
CHUNK = 2**19  # entries of a temporary array


def tensor(potential: Potential) -> Array | None:
    """T (len(z), monomials), or None where summing over the points is the cheaper way."""
    f, (rows, r) = potential.density, np.asarray(potential.lift).shape
    if f.degree is None:
        return None
    polynomial = sympy.Poly(f.formula, *f.variables)
    size = r + (potential.offset is not None or not polynomial.is_homogeneous)
    cost = comb(size + f.degree - 2, f.degree - 1) * (r + 2 * len(f.rule[0]))
    if f.degree == 3:
        cost //= 3  # the kernel then reads T once a step, and not once an iteration
    if cost > rows * (2 * r + 4 * len(f.rule[0])) or size**f.degree > LARGEST:
        return None

    # Each field is a linear form in z at each point, and so is the constant 1.
    forms = np.zeros((rows, size))
    forms[:, :r] = potential.lift
    if potential.offset is not None:
        forms[:, r] = potential.offset
    fields = forms.reshape(len(f.variables), -1, size)
    one = np.broadcast_to(np.eye(size)[-1], fields[0].shape)
    full = np.zeros(size**f.degree)
    for powers, coefficient in polynomial.terms():
        factors = [u for u, power in zip(fields, powers, strict=True) for _ in range(power)]
        factors += [one] * (f.degree - len(factors))
        full += _moments(float(coefficient) * potential.weights, factors).ravel()

    products = np.indices((size,) * f.degree, np.int16).reshape(f.degree, -1)
    place = position(products)
    coefficients = np.bincount(place, full)
    # The derivative in z_i lowers each monomial by z_i, times the power of z_i in it.
    T = np.empty((size, comb(size + f.degree - 2, f.degree - 1)))
    power = np.sum(products == products[0], axis=0)
    T[products[0], position(products[1:])] = power * coefficients[place]
    return T


def position(products: Any) -> Any:
    """The place of each monomial, given as a column of the indices of its variables."""
    indices = np.arange(products.max() + 1)
    counts = [binom(indices + j, j + 1).round().astype(np.int64) for j in range(len(products))]
    return sum(count[i] for count, i in zip(counts, np.sort(products, axis=0), strict=True))


def _moments(weights: Array, factors: list[Array]) -> Array:
    """The weighted sum over points of the outer product of all factors (points, size)."""

    def outer(parts: list[Array]) -> Array:
        return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), parts)

    (points, size), half = factors[0].shape, len(factors) // 2
    width = max(64, CHUNK // size ** (len(factors) - half))
    total = np.zeros((size**half, size ** (len(factors) - half)))
    for start in range(0, points, width):
        parts = [factor[start : start + width] for factor in [weights[:, None], *factors]]
        total += outer(parts[: half + 1]).T @ outer(parts[half + 1 :])
    return total
