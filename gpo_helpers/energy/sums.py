"""A sum of potentials and black boxes, with the same methods as each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.base.linalg import Matrix, equal, total
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.potential import Density, Potential

Part = Potential | BlackBox


@dataclass(frozen=True, eq=False)
class Sum:
    """V = Σ parts. Each part obeys the chain rule, so the sum does."""

    parts: tuple[Part, ...]

    def value(self, y: Array) -> Array:
        return total([V.value(y) for V in self.parts])

    def gradient(self, y: Array) -> Array:
        return total([V.gradient(y) for V in self.parts])

    def hessian(self, y: Array) -> Matrix:
        return total([V.hessian(y) for V in self.parts])

    def mean(self, a: Array, b: Array) -> Array:
        return total([V.mean(a, b) for V in self.parts])

    def restrict(self, modes: Array, center: Array | None) -> "Sum":
        return Sum(tuple(V.restrict(modes, center) for V in self.parts))


def summed(parts: Sequence[Part]) -> Part | Sum | None:
    return Sum(tuple(parts)) if len(parts) > 1 else parts[0] if parts else None


def same_points(V: Part, W: Part) -> bool:
    """Whether two potentials are functions of the same fields at the same points."""
    return (
        isinstance(V, Potential)
        and isinstance(W, Potential)
        and V.weights.shape == W.weights.shape
        and len(V.density.symbols) == len(W.density.symbols)
        and equal(V.lift, W.lift)
        and equal(V.offset, W.offset)
    )


def merge(parts: Sequence[Part]) -> list[Part]:
    """The same sum in fewer parts: one pass over the points then serves several potentials."""
    kept: list[Part] = []
    for W in parts:
        for i, V in enumerate(kept):
            if (both := _merged(V, W)) is not None:
                kept[i] = both
                break
        else:
            kept.append(W)
    return kept


def _merged(V: Part, W: Part) -> Potential | None:
    if not (isinstance(V, Potential) and isinstance(W, Potential) and same_points(V, W)):
        return None
    f, g = V.density, W.density
    if f == g:
        return replace(V, weights=V.weights + W.weights)
    v, w = np.ravel(V.weights), np.ravel(W.weights)
    top = np.argmax(abs(v))
    if v[top] == 0 or not np.allclose(w / v[top], w[top] / v[top] * v / v[top], 4 * EPS, 0):
        return None
    other = g.expression.xreplace(dict(zip(g.symbols, f.symbols, strict=True)))
    expression = _plain(v[top]) * f.expression + _plain(w[top]) * other
    return replace(V, density=Density(expression, f.symbols), weights=V.weights / v[top])


def _plain(factor: float) -> sympy.Expr:
    return sympy.Integer(int(factor)) if abs(factor) == 1 else sympy.Float(factor)
