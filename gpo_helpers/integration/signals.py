"""The input u(t) of a driven system, and what a time step sees of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array, real_array
from gpo_helpers.energy.potential import gauss

DEGREE = 7  # of a spline through samples
NODES = {2: 1, 4: 4}  # of the Gauss rule for an input, by order: order 2 is the midpoint rule


@dataclass(frozen=True, eq=False)
class Signal:
    """A function of time with one row for each port."""

    ports: int
    at: Callable[[Array], Array]  # the values (ports, k) at times (k,)

    def moments(self, edges: Array, order: int) -> Array:
        """The Legendre moments (order / 2, ports, steps) over each step. The first is the mean."""
        nodes, tests = legendre_rule(NODES[order], order // 2)
        times = edges[:-1, None] + np.diff(edges)[:, None] * nodes
        values = self.at(times.ravel()).reshape(self.ports, *times.shape)
        return np.moveaxis(values @ tests, -1, 0)


def legendre_rule(count: int, stages: int) -> tuple[Array, Array]:
    """Gauss nodes on [0, 1], and their weights times each orthonormal Legendre polynomial."""
    nodes, weights = gauss(count)
    polynomials = np.polynomial.legendre.legvander(2 * nodes - 1, stages - 1)
    return nodes, weights[:, None] * polynomials * np.sqrt(2 * np.arange(stages) + 1)


def signal(name: str, given: Any, t: Array) -> Signal:
    """From a function of one time, from samples at t, or from values held between those times."""
    if callable(given):
        at = partial(_call, name, given)
        return Signal(len(at(t[:1])), at)
    values = np.atleast_2d(real_array(name, given))
    if values.ndim != 2 or not values.size or values.shape[1] not in (t.size, t.size - 1):
        hint = " Transpose it." if len(values) in (t.size, t.size - 1) else ""
        raise ValueError(
            f"{name} has shape {np.shape(given)}, but must have a row for each port, with "
            f"{t.size} samples at the times t, or {t.size - 1} values held between them.{hint}"
        )
    if values.shape[1] < t.size:
        return Signal(
            len(values), lambda times: values[:, np.searchsorted(t[1:-1], times, "right")]
        )
    return Signal(len(values), spline(t, values))


def spline(t: Array, values: Array, degree: int = DEGREE) -> Callable[[Array], Array]:
    """The interpolant of the columns of `values`."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(t, values, k=min(degree, t.size - 1), axis=1)


def _call(name: str, function: Callable[[float], Any], times: Array) -> Array:
    return real_array(name, [np.ravel(function(time)) for time in times.tolist()]).T
