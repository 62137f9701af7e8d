"""The compiled path: a restricted potential laid out for the kernel, and the stepper that calls it."""

from dataclasses import dataclass, replace
from math import comb
from typing import Any, NamedTuple

import numpy as np

from gpo_helpers.checks import Array
from gpo_helpers.integration.program import Program, translate
from gpo_helpers.integration.stepping import Iteration, Stepper
from gpo_helpers.integration.tensor import tensor
from gpo_helpers.potential import Potential

POINTS = 256  # evaluated at a time, so that a program's registers stay in the first-level cache
STRIDE = 2**25  # multiplications per iteration, summed over the steps of one call: about 50 ms


class Terms(NamedTuple):
    """∇V[active] = matrix @ (monomials of x[active], or weighted partials at the points)."""

    active: Any  # the coordinates that V depends on
    matrix: Array
    counts: Any  # [p, j]: monomials of degree p + 1 in variables 0 … j; empty for points
    offset: Array
    weights: Array
    program: Program
    nodes: Array
    shares: Array
    exact: bool  # whether the nodes integrate ∇V exactly


def lay_out(potential: Potential) -> Terms | None:
    """The cheaper exact form of a restricted potential, or None if the kernel cannot run it."""
    f, lift = potential.density, np.asarray(potential.lift)
    active = np.flatnonzero(lift.any(axis=0))
    if (program := translate(f)) is None or not active.size:
        return None
    counts = np.zeros((0, 0), np.int64)
    if found := tensor(replace(potential, lift=lift[:, active])):
        assert f.degree is not None
        matrix, offset = found[0], np.zeros(found[1])
        counts = np.array([[comb(j + p, p) for j in range(found[1])] for p in range(1, f.degree)])
    else:
        matrix = np.ascontiguousarray(lift.T[active])
        offset = np.zeros(len(lift)) if potential.offset is None else np.array(potential.offset)
    weights = np.array(potential.weights)
    return Terms(active, matrix, counts, offset, weights, program, *f.rule, f.degree is not None)


@dataclass(frozen=True, kw_only=True)
class CompiledStepper(Stepper):
    terms: Terms

    def march(self, it: Iteration, a: Array, step: int, stop: int, every: int, out: Array) -> int:
        from gpo_helpers.integration import kernels  # Numba takes a while to import

        V, E = self.terms, self.energy
        if len(V.counts):
            work = np.empty((len(V.counts) - 1, V.counts[-2, -1]))
        else:  # the program's registers, and three more for the chain rule
            work = np.repeat(np.append(V.program.constants, np.zeros(3))[:, None], POINTS, axis=1)
        K = np.ascontiguousarray(it.K.T)
        C = np.empty((0, len(a))) if it.C is None else np.ascontiguousarray(it.C.T)
        step, it.depth, it.order, it.rate = kernels.march(
            *(V, E.quadratic, E.linear, K, C, self.floor),
            *(it.differences, it.depth, it.order, it.rate, a, step, stop, every, out, work),
        )
        return step
