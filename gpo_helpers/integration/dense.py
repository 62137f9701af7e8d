"""States between the edges of the steps, which keep the energy law and leave the march alone.

A polynomial through the states at the nearest edges gives the state. Another, made monotone, gives
the share of the step's dissipation that is spent by then. Unless an input supplies energy in that
step, the state then moves along ∇H to the level of H that this share sets.
"""

from collections.abc import Callable
from functools import cache
from math import comb
from typing import Any

import numpy as np

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.integration.scheme import Steps
from gpo_helpers.integration.stepping import Marks, Stepper

WIDTH = 8  # edges in a stencil: at 16 steps to a period, the error is below 1e-5
AMPLIFICATION = 10.0  # the most by which a stencil may magnify; even steps reach 7, at the start
NEWTON = 12  # iterations, of which a resolved run needs two
BISECTIONS = 53  # one for each binary digit

Means = Callable[[Array, Array], Array]


def stencil_edges(step: Any) -> Any:
    """The edges that the times in these steps may need."""
    return (np.maximum(step - WIDTH // 2 + 1, 0)[:, None] + np.arange(WIDTH)).ravel()


@np.errstate(all="ignore")
def between(
    stepper: Stepper, steps: Steps, marks: Marks, step: Any, fraction: Array
) -> tuple[Array, Array]:
    """The states (k, r) at fractions of steps, and the budgets (k, 2) since those steps began.

    The rise of H between two states is taken from the mean of ∇H between them. That needs no value
    of H, and loses no digits near an equilibrium.
    """
    row, means = marks.edges.searchsorted(step), stepper.mean_gradients
    rows, nodes, used = _stencils(steps, marks, step, row)
    x = np.einsum("kw,kwr->kr", _lagrange(nodes, used, fraction), marks.states[rows])
    a, b, budget = marks.states[row], marks.states[row + 1], np.zeros((len(x), 2))
    supplied = whole = np.zeros(len(x))
    if marks.budget is not None:
        supplied, whole = marks.budget[row + 1].T
        spent = np.cumsum(marks.budget[rows, 1] * (rows > rows[:, :1]), axis=1)
        spent -= spent[np.arange(len(x)), row - rows[:, 0], None]
        budget[:, 1] = _monotone(nodes, used, spent, whole, fraction)
    slope = means(x, x)
    excess = _dot(means(a, x), x - a) + budget[:, 1]
    # The supply has no sign to keep, so where there is one, it takes up the error of interpolation.
    driven = np.abs(supplied) > EPS * np.sqrt(_dot(slope, slope) * _dot(x, x))
    budget[driven, 0], excess[driven] = excess[driven], 0.0
    level, failed = _newton(means, x, slope, excess, stepper.floor)
    failed |= _dot(level - x, level - x) > np.maximum(_dot(x - a, x - a), _dot(x - b, x - b))
    if failed.any():
        # The level lies between those of the step's ends, so it is met on the way to one of them.
        goal = np.where(((excess < 0) == (whole >= 0))[:, None], a, b)
        level[failed] = _bisect(means, *(v[failed] for v in (a, x, goal, budget[:, 1], excess < 0)))
    return level, budget


def _stencils(steps: Steps, marks: Marks, step: Any, row: Any) -> tuple[Any, Array, Any]:
    """Rows of the marks, their times in steps from each step's start, and which of them to use.

    A stencil narrows where its steps are very uneven, or where the run failed.
    """
    edges = stencil_edges(step).reshape(-1, WIDTH)
    rows = np.minimum(edges + (row - step)[:, None], len(marks.edges) - 1)
    nodes = steps.offsets(edges, step[:, None])
    used, unsettled = np.zeros(edges.shape, bool), np.arange(len(step))
    for width in range(WIDTH, 0, -2):
        first = np.maximum(step[unsettled] - width // 2 + 1, 0)[:, None]
        used[unsettled] = (edges[unsettled] >= first) & (edges[unsettled] < first + width)
        weights = _lagrange(nodes[unsettled], used[unsettled], np.full(len(first), 0.5))
        wild = np.abs(weights).sum(axis=1) > AMPLIFICATION
        unsettled = unsettled[wild | (first[:, 0] + width - 1 > marks.edges[-1])]
        if not unsettled.size:
            break
    return rows, nodes, used


def _lagrange(nodes: Array, used: Any, x: Array) -> Array:
    """The weight of each used node (k, WIDTH) in the interpolant at x, which is no node."""
    gaps = np.where(
        used[:, None] & ~np.eye(WIDTH, dtype=bool), nodes[..., None] - nodes[:, None], 1
    )
    weights = used / (gaps.prod(axis=-1) * (x[:, None] - nodes))
    return weights / weights.sum(axis=1, keepdims=True)


def _monotone(nodes: Array, used: Any, values: Array, end: Array, x: Array) -> Array:
    """The interpolant at x, made monotone from 0 to `end` by sorting its Bernstein coefficients."""
    points, inverse = _bernstein_fit()
    samples = np.column_stack(
        [_dot(_lagrange(nodes, used, np.full(len(x), p)), values) for p in points]
    )
    inner = (samples @ inverse.T)[:, 1:-1] * np.sign(end)[:, None]
    inner = np.sort(np.clip(inner, 0, np.abs(end)[:, None]), axis=1) * np.sign(end)[:, None]
    return _dot(_bernstein(x)[:, 1:], np.column_stack([inner, end]))


def _bernstein(x: Array) -> Array:
    j, x = np.arange(WIDTH), x[:, None]
    return np.array([comb(WIDTH - 1, i) for i in j]) * x**j * (1 - x) ** j[::-1]


@cache
def _bernstein_fit() -> tuple[Array, Array]:
    """Chebyshev points in (0, 1), and the map from values there to Bernstein coefficients."""
    points = (1 - np.cos(np.pi * (np.arange(WIDTH) + 0.5) / WIDTH)) / 2
    return points, np.linalg.inv(_bernstein(points))


def _newton(means: Means, x: Array, slope: Array, excess: Array, floor: float) -> tuple[Array, Any]:
    """States with the excess of H removed, and which of them failed."""
    y, failed, rows = x.copy(), np.ones(len(x), bool), np.arange(len(x))
    noise = (2 * EPS) ** 2 * np.maximum(_dot(x, x), floor**2)
    for _ in range(NEWTON):
        steepness = _dot(slope, slope)
        done = excess**2 <= noise[rows] * steepness
        failed[rows[done]] = False
        rows, slope, excess, steepness = (v[~done] for v in (rows, slope, excess, steepness))
        if not rows.size:
            break
        old = y[rows]
        new = y[rows] = old - (excess / steepness)[:, None] * slope
        mean = means(old, new)
        excess, slope = excess + _dot(mean, new - old), 2 * mean - slope
    return y, failed


def _bisect(means: Means, a: Array, near: Array, far: Array, spent: Array, low: Any) -> Array:
    """The state between two where H has fallen by `spent` since a. It is `low` at the near one."""
    for _ in range(BISECTIONS):
        middle = (near + far) / 2
        excess = _dot(means(a, middle), middle - a) + spent
        short = (np.isnan(excess) | ((excess < 0) == low))[:, None]
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return far


def _dot(x: Array, y: Array) -> Array:
    return np.einsum("ij,ij->i", x, y)
