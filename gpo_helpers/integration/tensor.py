"""The gradient of a restricted polynomial potential as one matrix, whatever the grid.

∇V(x) = T m(z), where z is x, with a 1 appended if needed, and m(z) lists each monomial of one
degree once. Monomials are ordered by their last variable first, so that those of one degree are
products of each variable with a leading part of those of the degree below.
"""

from functools import reduce
from math import comb

import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.special import binom

from gpo_helpers.checks import Array
from gpo_helpers.potential import Potential

LARGEST = 2**24  # entries of the unsymmetrised tensor, which is formed on the way
CHUNK = 2**20  # entries of a temporary array


def tensor(potential: Potential) -> tuple[Array, int] | None:
    """T and the length of z, or None where summing over the points is the cheaper way."""
    f, (rows, r) = potential.density, np.shape(potential.lift)
    if f.degree is None:
        return None
    affine = potential.offset is not None or not sympy.Poly(f.formula, *f.variables).is_homogeneous
    size, degree = r + affine, f.degree - 1
    monomials, nodes = comb(size + degree - 1, degree), len(f.rule[0])
    if monomials * (r + 2 * nodes) > rows * (2 * r + 4 * nodes) or size**f.degree > LARGEST:
        return None

    # Each field is a linear form in z at each point, and so is the constant 1.
    forms = np.zeros((rows, size))
    forms[:, :r] = potential.lift
    if potential.offset is not None:
        forms[:, r] = potential.offset
    fields = forms.reshape(len(f.variables), -1, size)
    one = np.broadcast_to(np.eye(size)[-1], fields[0].shape)

    full = np.zeros((size, size**degree))
    for field, partial in zip(fields, f.partials, strict=True):
        for powers, coefficient in sympy.Poly(partial, *f.variables).terms():
            factors = [u for u, power in zip(fields, powers, strict=True) for _ in range(power)]
            weighted = float(coefficient) * potential.weights[:, None] * field
            full += _moments([weighted, *factors, *[one] * (degree - len(factors))]).reshape(
                size, -1
            )

    variables = np.sort(np.indices((size,) * degree).reshape(degree, -1), axis=0)
    place = sum(binom(i + j, j + 1) for j, i in enumerate(variables)).round().astype(int)
    fold = sparse.csr_array((np.ones(place.size), (np.arange(place.size), place)))
    return np.ascontiguousarray(full[:r] @ fold), size


def _moments(factors: list[Array]) -> Array:
    """The sum over points of the outer product of all factors (points, size), as a matrix."""

    def outer(parts: list[Array]) -> Array:
        return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), parts)

    (points, size), half = factors[0].shape, len(factors) // 2
    width = max(16, CHUNK // size ** (len(factors) - half))
    total = np.zeros((size**half, size ** (len(factors) - half)))
    for start in range(0, points, width):
        parts = [factor[start : start + width] for factor in factors]
        total += outer(parts[:half]).T @ outer(parts[half:])
    return total
