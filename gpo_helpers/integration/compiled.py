"""The compiled path: a restricted potential laid out for the kernel, and its stepper."""

from dataclasses import dataclass, replace
from math import comb
from typing import Any, NamedTuple

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.potential import Potential
from gpo_helpers.integration.program import Program, translate
from gpo_helpers.integration.stepping import Iteration, Stepper
from gpo_helpers.integration.tensor import position, tensor

POINTS = 256  # evaluated at a time, so that a program's registers stay in the first-level cache
STRIDE = 2**25  # multiplications per iteration, summed over the steps of one call: about 50 ms


class Terms(NamedTuple):
    """∇V[active] = matrix @ (monomials of x[active], or weighted partials at the points)."""

    active: Any  # the coordinates that V depends on
    is_tensor: bool
    matrix: Array
    offset: Array  # the variables of the tensor, or the fields, at x = 0
    table: Any  # see `_table`
    weights: Array
    program: Program
    degree: int  # 0 for no polynomial
    nodes: Array
    shares: Array


def lay_out(potential: Potential) -> Terms | None:
    """The cheaper exact form of a restricted potential, or None if the kernel cannot run it."""
    f, lift = potential.density, np.asarray(potential.lift)
    active, degree = np.flatnonzero(lift.any(axis=0)), f.degree or 0
    if (program := translate(f)) is None or not active.size:
        return None
    rest = (np.array(potential.weights), program, degree, *f.rule)
    if (T := tensor(replace(potential, lift=lift[:, active]))) is not None:
        return Terms(active, True, T, np.ones(len(T)), _table(len(T), degree), *rest)
    offset = np.zeros(len(lift)) if potential.offset is None else np.array(potential.offset)
    matrix = np.ascontiguousarray(lift.T[active])
    return Terms(active, False, matrix, offset, np.zeros((0, 0), np.int64), *rest)


def _table(size: int, degree: int) -> Any:
    """For a cubic, the place of z_i z_j. Else, how many monomials of degree i + 1 use z_0 … z_j."""
    if degree == 3:
        return position(np.indices((size, size)))
    return np.array([[comb(j + p, p) for j in range(size)] for p in range(1, degree - 1)], np.int64)


@dataclass(frozen=True, kw_only=True)
class CompiledStepper(Stepper):
    terms: Terms

    @property
    def stride(self) -> int:
        V = self.terms
        calls = 0 if V.is_tensor else len(V.weights) * len(V.nodes) * len(V.program.code)
        return 1 + STRIDE // (V.matrix.size + self.D.size + (1 if V.degree else 50) * calls + 4000)

    def march(self, it: Iteration, a: Array, step: int, stop: int, every: int, out: Array) -> int:
        from gpo_helpers.integration import kernels  # Numba takes a while to import

        V, H = self.terms, self.energy
        if V.is_tensor:  # monomials of the lower degrees
            work = np.empty((V.degree - 2, V.matrix.shape[1]))
        else:  # the program's registers, and three more for the chain rule
            work = np.repeat(np.append(V.program.constants, np.zeros(3))[:, None], POINTS, axis=1)
        C = np.empty((0, len(a))) if it.C is None else np.ascontiguousarray(it.C)
        step, it.depth, it.order, it.rate = kernels.march(
            *(V, H.quadratic, H.linear, np.ascontiguousarray(it.K), C, self.floor),
            *(it.differences, it.depth, it.order, it.rate, a, step, stop, every, out, work),
        )
        return step
