"""The time loop, and the mean of ∇V between states. V, rules and W come from a `layout.Layout`."""

from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.integration.iteration import CONVERGED, ITERATIONS, ORDER, RUNNING, judge
from gpo_helpers.integration.kernels.jit import entry, kernel
from gpo_helpers.integration.kernels.monomials import anchor, mix, monomial_moments
from gpo_helpers.integration.kernels.points import point_moments
from gpo_helpers.integration.kernels.vectors import (
    add_product,
    clear,
    copy,
    distance,
    norm,
    product,
)

_judge = kernel(judge)


@kernel
def _lift(T: Any, V: Any, W: Any, row: int, a: Array, delta: Array) -> None:
    """What the potential depends on in one row of the path: at a, at a + Δ_0, or along Δ_1."""
    x, variables, fields, r = W.x, W.variables[row], W.fields[row], len(a)
    for j in range(r):
        x[j] = a[j] if row == 0 else a[j] + delta[j] if row == 1 else delta[r + j]
    one = 1.0 if row < 2 else 0.0
    for j in range(len(variables)):
        variables[j] = x[T.active[j]] if j < len(T.active) else one
    for j in range(len(V.active)):
        x[j] = x[V.active[j]]
    for j in range(len(fields)):
        fields[j] = one * V.offset[j]
    add_product(V.matrix, x, fields)


@kernel
def _moments(
    T: Any, V: Any, rules: Any, W: Any, a: Array, delta: Array, size: float, N: Array
) -> None:
    """See `collocation.moments`. The start must have been lifted."""
    stages, r, g, defect = len(W.partials), len(a), W.g, 0.0
    for j in range(stages):
        _lift(T, V, W, j + 1, a, delta)
        clear(W.partials[j])
    for part in range(len(V.sizes)):
        defect += point_moments(V, rules, part, W.fields, W.registers[part], W.partials)
    if defect != 0:
        defect /= norm(delta) ** 2 or 1.0
    for i in range(len(N)):
        N[i] = defect * delta[i]
    for j in range(stages if len(V.active) else 0):
        product(V.matrix, W.partials[j], g)
        for i in range(len(V.active)):
            N[j * r + V.active[i]] += g[i]
    if not len(T.active):
        return
    if T.degree == 3:
        anchor(T, W.variables, size, W.anchors, W.hessians, W.levels[0])
    else:
        monomial_moments(T.table, rules, W.variables, W.levels, W.monomials)
    for j in range(stages):
        if T.degree == 3:
            mix(rules.pairs[j], W.variables, W.anchors, W.mixed)
            clear(g)
            add_product(W.hessians, W.mixed, g)
        else:
            product(T.matrix, W.monomials[j], g)
        for i in range(len(T.active)):
            N[j * r + T.active[i]] += g[i]


@kernel
def _remember(differences: Array, depth: int, force: Array) -> int:
    """See `Iteration.remember`. Returns the order."""
    best, order = np.inf, 0
    for i in range(depth):
        error = 0.0
        for j in range(len(force)):
            error += force[j] ** 2
            differences[i, j], force[j] = force[j], force[j] - differences[i, j]
        if error < best:
            best, order = error, i
    return min(depth, ORDER) if order == depth - 1 else order


@entry
def march(
    T: Any, V: Any, rules: Any, W: Any, A: Array, b: Array, K: Array, G: Array, C: Array,
    floor: float, differences: Array, depth: int, order: int, rate: float, states: Array, u: Array,
    record: Array, scratch: Array,
) -> tuple[int, int, int, float]:  # fmt: skip
    """See `Stepper.march`. C has no rows where it is zero, and `scratch` has five of zeros."""
    affine, push, force, previous, implicit = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    _lift(T, V, W, np.int64(0), states[0], previous)
    for step in range(len(u)):
        a, delta, total = states[step], record[0, step], record[1, step]
        product(A, a, affine)
        product(G, u[step], push)
        for j in range(len(a)):
            affine[j] += b[j]
        copy(affine, total)
        for i in range(order):
            for j in range(len(total)):
                total[j] += differences[i, j]
        product(K, total, delta)
        for j in range(len(delta)):
            delta[j] += push[j]
        size = max(norm(a), norm(push), floor) or norm(delta) or 1.0
        state, last, older = RUNNING, 0.0, 0.0
        for iteration in range(ITERATIONS):
            _moments(T, V, rules, W, a, delta, size, force)
            product(C, delta, implicit)
            for j in range(len(force)):
                force[j] -= implicit[j]
                total[j], previous[j] = affine[j] + force[j], delta[j]
            product(K, total, delta)
            for j in range(len(delta)):
                delta[j] += push[j]
            change = distance(delta, previous) / size
            state, rate = _judge(iteration, change, last, older, rate)
            last, older = change, last
            if state != RUNNING:
                break
        if state != CONVERGED:
            return step, depth, order, rate
        depth = min(depth + 1, ORDER + 1)
        order = _remember(differences, depth, force)
        for j in range(len(a)):
            states[step + 1, j] = a[j] + delta[j]
        # The end was lifted at the last iterate but one, which is as good as the step itself.
        copy(W.variables[1], W.variables[0])
        copy(W.fields[1], W.fields[0])
    return len(u), depth, order, rate


@entry
def means(T: Any, V: Any, rules: Any, W: Any, starts: Array, deltas: Array, out: Array) -> None:
    """The mean of ∇V from each row of `starts` to that row plus the same row of `deltas`."""
    for k in range(len(starts)):
        _lift(T, V, W, np.int64(0), starts[k], deltas[k])
        _moments(T, V, rules, W, starts[k], deltas[k], norm(starts[k]), out[k])
