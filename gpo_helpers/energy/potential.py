"""The non-quadratic part V of an energy: a SymPy potential summed over points.

It gives V, ∇V, ∇²V, the mean of ∇V over a segment, and their restriction to a basis.
States are vectors (n,) or columns (n, k).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.base.linalg import Matrix
from gpo_helpers.energy.calculus import derivative, function, guarded, real

SLAB = 512  # points
DENSE = 4096  # rows of a dense Hessian of 128 MiB
PROBES = np.array([-1.3, -0.3, 0.3, 1.3])  # values of a field at which a new formula is tried

# Lobatto's five nodes on [0, 1], exact for an energy of degree 8. They include both ends, so
# that a kink near an end is noticed.
LOBATTO = (
    (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2,
    np.array([9, 49, 64, 49, 9]) / 180,
)


@cache
def gauss(nodes: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on [0, 1], exact for an energy of degree 2 * nodes."""
    s, w = np.polynomial.legendre.leggauss(nodes)
    return (s + 1) / 2, w / 2


def chain_rule_defect(rise: Any, slope: Any, size: Any, bend: Any) -> Any:
    """What a quadrature `slope` = mean · (b − a) lacks of the `rise` V(b) − V(a).

    Adding it to the mean, along b − a, makes the discrete energy law exact. On a short segment
    the difference is round-off in values of V of the given `size`, and dividing it by |b − a|
    would only add noise. So round-off is cut, and the rest is capped by the `bend`, the gap
    between this rule and the trapezoid, which vanishes with the segment.
    """
    excess = np.maximum(np.abs(rise - slope) - 2 * EPS * size, 0.0)
    return np.sign(rise - slope) * np.minimum(excess, 4 * bend)


def corrected(mean: Array, step: Array, defect: Array) -> Array:
    length = np.sum(step * step, axis=0)
    return mean + step * (defect / np.where(length > 0, length, 1))


def like(vector: Array, states: Array) -> Array:
    """`vector` shaped to broadcast along the first axis of `states`."""
    return vector if states.ndim == 1 else vector[:, None]


@dataclass(frozen=True)
class Density:
    """The function f of the fields at one point, with its derivatives."""

    expression: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]

    @cached_property
    def variables(self) -> tuple[sympy.Symbol, ...]:
        """Real stand-ins for the symbols, whose names thus never reach generated code."""
        return sympy.symbols(f"u:{len(self.symbols)}", real=True)

    @cached_property
    def formula(self) -> sympy.Expr:
        """f in the stand-ins."""
        return _derivatives(self, 0)[0]

    @cached_property
    def partials(self) -> list[sympy.Expr]:
        return _derivatives(self, 1)

    @cached_property
    def degree(self) -> int | None:
        """The total degree, or None if f is no polynomial."""
        if not self.formula.is_polynomial(*self.variables):
            return None
        return int(sympy.Poly(self.formula, *self.variables).total_degree())

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Nodes and weights for the mean of ∇f over a segment."""
        return LOBATTO if self.degree is None else gauss(max(1, (self.degree + 1) // 2))

    def __call__(self, fields: Array, order: int = 0) -> Array:
        """f, its m partials or its m² second partials, along the first axis, at fields (m, ...)."""
        values = _lambdify(self, order)(*fields)
        if len(values) == 1 and np.shape(values[0]) == fields.shape[1:]:
            return values[0][None]
        return np.array([np.broadcast_to(value, fields.shape[1:]) for value in values], float)

    def check(self, name: str, orders: int = 3) -> None:
        """Refuse a function whose value or derivatives NumPy cannot give as real numbers."""
        if (fault := _fault(self, orders)) is not None:
            raise ValueError(
                f"{name} is {self.expression}, which {fault}. Write it with elementary functions, "
                "Abs, Max, Min or Piecewise; or give your own code to Energy.from_functions."
            )


@cache
def _fault(density: Density, orders: int) -> str | None:
    if orders > 1 and density.expression.has(sympy.floor, sympy.ceiling, sympy.frac, sympy.Mod):
        return "has jumps"
    for e in sympy.preorder_traversal(density.expression):
        constant = isinstance(e, sympy.Expr) and e.is_number and e.is_finite is not False
        if constant and not (np.isfinite(z := complex(e)) and z.imag == 0):
            return "holds a constant that is not real, or too large"
    m = len(density.symbols)
    probes = np.outer(1 + np.arange(m) / m, PROBES)
    for order, part in enumerate(["value", "gradient", "Hessian"][:orders]):
        try:
            with np.errstate(all="ignore"):
                values = _lambdify(density, order)(*probes)
            real_numbers = all(np.asarray(value).dtype.kind in "iuf" for value in values)
        except Exception:  # SymPy, its printer and the code that it prints all have their own
            real_numbers = False
        if not real_numbers:
            return f"has a {part} that NumPy and SciPy cannot give in real numbers"
    return None


@cache
def _derivatives(density: Density, order: int) -> list[sympy.Expr]:
    """In the stand-ins. u**2.0 becomes a polynomial, and no float loses a digit in print."""
    floats = {
        c: sympy.Integer(int(c)) if float(c).is_integer() and abs(c) < 2**31 else c.evalf(20)
        for c in density.expression.atoms(sympy.Float)
    }
    stand_ins = dict(zip(density.symbols, density.variables, strict=True))
    formulas = [real(density.expression).xreplace(floats | stand_ins)]
    for _ in range(order):
        formulas = [derivative(f, u) for f in formulas for u in density.variables]
    return list(map(guarded, formulas))


@cache
def _lambdify(density: Density, order: int) -> Callable[..., list[Any]]:
    return function(density.variables, _derivatives(density, order))


@cache
def _secant(density: Density) -> Callable[[Array, Array], Array] | None:
    """For a sum of powers of one field, the quickest mean: (f(b) − f(a)) / (b − a), divided out."""
    (a, *others), b, f = density.variables, sympy.Symbol("b"), density.formula
    if others or (density.degree or 0) < 2 or f != f.expand():  # expanding could cost digits
        return None
    terms = sympy.Poly(f, a).terms()
    secant = sum(c * a**i * b ** (p - 1 - i) for (p,), c in terms for i in range(p))
    return function((a, b), sympy.horner(secant, a, b))


@dataclass(frozen=True, eq=False)
class Potential:
    """V(y) = Σᵢ wᵢ f(fields at point i), where the stacked fields are lift @ y + offset."""

    density: Density
    weights: Array  # (points,); or (), in a term that waits for a sum to give it a size
    lift: Matrix | None = None  # (fields · points, n); None is the identity
    offset: Array | None = None  # (fields · points,)

    def fields(self, y: Array) -> Array:
        """(fields, points) or (fields, points, k)."""
        u = y if self.lift is None else self.lift @ y
        if self.offset is not None:
            u = u + like(self.offset, u)
        return u.reshape(-1, self.weights.size, *y.shape[1:])

    def value(self, y: Array) -> Array:
        return self.weights @ self.density(self.fields(y))[0]

    def gradient(self, y: Array) -> Array:
        return self._gather(self.density(self.fields(y), 1))

    def hessian(self, y: Array) -> Matrix:
        u = self.fields(y)
        second = (self.weights * self.density(u, 2)).reshape(len(u), *u.shape)
        # A few sensors of a large state give a large matrix of low rank, which is not formed.
        wide = self.lift is not None and self.lift.shape[1] > max(self.lift.shape[0], DENSE)
        if isinstance(self.lift, np.ndarray) and not wide:
            parts = self.lift.reshape(*u.shape, -1)
            return self.lift.T @ np.einsum("ijp,jpr->ipr", second, parts).reshape(self.lift.shape)
        local = sparse.block_array([[sparse.diags_array(d) for d in row] for row in second]).tocsr()
        if isinstance(self.lift, LinearOperator | np.ndarray):
            B = aslinearoperator(self.lift)
            return B.T @ aslinearoperator(local) @ B
        return local if self.lift is None else self.lift.T @ local @ self.lift

    def mean(self, a: Array, b: Array) -> Array:
        """∫₀¹ ∇V((1 − s) a + s b) ds, such that mean · (b − a) = V(b) − V(a) to round-off."""
        f, (nodes, weights) = self.density, self.density.rule
        start, end = self.fields(a), self.fields(b)
        if secant := _secant(f):
            return self._gather(secant(start, end))
        step = end - start
        slopes = [f(start + s * step, 1) for s in nodes]
        mean = weights[0] * slopes[0]
        for weight, slope in zip(weights[1:], slopes[1:], strict=True):
            mean += weight * slope
        if f.degree is not None:
            return self._gather(mean)
        w, before, after = self.weights, f(start)[0], f(end)[0]
        defect = chain_rule_defect(
            rise=w @ (after - before),
            slope=w @ np.sum(mean * step, axis=0),
            size=abs(w) @ (abs(after) + abs(before)),
            bend=abs(w) @ abs(np.sum((mean - (slopes[0] + slopes[-1]) / 2) * step, axis=0)),
        )
        return corrected(self._gather(mean), b - a, defect)

    def restrict(self, modes: Array, center: Array | None) -> "Potential":
        """x ↦ V(center + modes @ x)."""
        lift = modes if self.lift is None else np.asarray(self.lift @ modes)
        offset = self.offset if center is None else self.fields(center).ravel()
        return replace(self, lift=lift, offset=offset)

    def times(self, factor: float) -> "Potential":
        return self if factor == 1 else replace(self, weights=factor * self.weights)

    def __str__(self) -> str:
        w = np.unique(self.weights)
        factor = "w" if len(w) > 1 or w[0] == 1 else f"{w[0]:.6g}"
        return f"Σ {factor} ({self.density.expression})"

    def sample(self, points: Any, factors: Array | float = 1.0) -> "Potential":
        """A restricted potential summed over some points alone, with their weights scaled."""

        def rows(M: Array) -> Array:
            return M.reshape(-1, self.weights.size, *M.shape[1:])[:, points].reshape(
                -1, *M.shape[1:]
            )

        offset = None if self.offset is None else rows(self.offset)
        lift = rows(np.asarray(self.lift))
        return Potential(self.density, self.weights[points] * factors, lift, offset)

    def slabs(self) -> list["Potential"]:
        """Potentials that add up to this one, on so few points that many states fit the cache."""
        if not isinstance(self.lift, np.ndarray):
            return [self]
        return [self.sample(slice(i, i + SLAB)) for i in range(0, self.weights.size, SLAB)]

    def _gather(self, partials: Array) -> Array:
        """The gradient in y, from partials in the fields."""
        weighted = (like(self.weights, partials[0]) * partials).reshape(-1, *partials.shape[2:])
        return weighted if self.lift is None else self.lift.T @ weighted
