"""The time loop of a reduced model, compiled by Numba: the twin of `Stepper.march`.

Kernels that call each other share this file, because Numba's cache watches one file alone.
After a change to the constants or to the two functions imported below, touch this file.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.potential import chain_rule_defect
from gpo_helpers.integration import program as op
from gpo_helpers.integration.stepping import CONVERGED, ITERATIONS, ORDER, RUNNING, judge

NEAR = 1e-8  # a relative distance whose square is round-off

_index = np.uint64  # an index that cannot be negative lets a loop use vector instructions


def kernel(function: Callable[..., Any]) -> Any:
    # Sums may be reordered, for vector instructions. NaN must survive, to signal a failed step.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(function, error_model="numpy", **options)


_judge, _defect = kernel(judge), kernel(chain_rule_defect)


@kernel
def _product(M: Array, x: Array, out: Array) -> None:
    """out = M x. Four rows share each load of x."""
    rows, columns = M.shape
    for i in range(0, rows - 3, 4):
        s0 = s1 = s2 = s3 = 0.0
        for j in range(columns):
            s0 += M[i, j] * x[j]
            s1 += M[i + 1, j] * x[j]
            s2 += M[i + 2, j] * x[j]
            s3 += M[i + 3, j] * x[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = s0, s1, s2, s3
    for i in range(rows - rows % 4, rows):
        s0 = 0.0
        for j in range(columns):
            s0 += M[i, j] * x[j]
        out[i] = s0


@kernel
def _add_product(M: Array, x: Array, out: Array) -> None:
    """out += Mᵀ x. Four rows share each store to out."""
    rows, columns = M.shape
    for i in range(0, rows - 3, 4):
        x0, x1, x2, x3 = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(columns):
            out[j] += x0 * M[i, j] + x1 * M[i + 1, j] + x2 * M[i + 2, j] + x3 * M[i + 3, j]
    for i in range(rows - rows % 4, rows):
        x0 = x[i]
        for j in range(columns):
            out[j] += x0 * M[i, j]


@kernel
def _function(i: int, x: float) -> float:
    """The i-th of `program.FUNCTIONS`."""
    # fmt: off
    return (
        math.sin(x) if i == 0 else math.cos(x) if i == 1 else math.exp(x) if i == 2
        else math.log(x) if i == 3 else math.tanh(x) if i == 4 else abs(x) if i == 5
        else np.sign(x) if i == 6 else math.tan(x) if i == 7 else math.sinh(x) if i == 8
        else math.cosh(x) if i == 9 else math.asin(x) if i == 10 else math.acos(x) if i == 11
        else math.atan(x) if i == 12 else math.asinh(x) if i == 13 else math.acosh(x) if i == 14
        else math.atanh(x) if i == 15 else math.erf(x) if i == 16 else math.erfc(x)
    )
    # fmt: on


@kernel
def _operation(code: int, x: float, y: float) -> float:
    # fmt: off
    return (
        _function(code - op.FUNCTION, x) if code >= op.FUNCTION else x / y if code == op.DIVIDE
        else math.sqrt(x) if code == op.SQRT else x**y if code == op.POWER
        else max(x, y) if code == op.MAX else min(x, y) if code == op.MIN
        else 1.0 * (x < y) if code == op.LESS else 1.0 * (x <= y) if code == op.AT_MOST
        else 1.0 * (x == y) if code == op.EQUAL else math.atan2(x, y) if code == op.ATAN2
        else y if x != 0 else 0.0  # MASK
    )
    # fmt: on


@kernel
def _execute(code: Any, operations: int, R: Array, length: int) -> None:
    """Run the start of a program on the registers R."""
    for i in range(operations):
        operation, z, x, y = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        if operation == op.ADD:
            for p in range(length):
                R[z, p] = R[x, p] + R[y, p]
        elif operation == op.MULTIPLY:
            for p in range(length):
                R[z, p] = R[x, p] * R[y, p]
        else:
            for p in range(length):
                R[z, p] = _operation(operation, R[x, p], R[y, p])


@kernel
def _point_mean(V: Any, start: Array, end: Array, R: Array, mean: Array) -> float:
    """The weighted mean partials between two sets of fields, and their chain rule defect."""
    code, outputs, w, nodes, shares = (
        V.program.code,
        V.program.outputs,
        V.weights,
        V.nodes,
        V.shares,
    )
    fields, points, last = len(outputs) - 1, len(w), len(nodes) - 1
    before, after, chord = len(R) - 1, len(R) - 2, len(R) - 3
    rise = slope = size = bend = 0.0
    for first in range(0, points, R.shape[1]):
        length = min(R.shape[1], points - first)
        for q in range(last + 1):
            s, share, edge = nodes[q], shares[q], not V.degree and (q == 0 or q == last)
            for i in range(fields):
                for p in range(length):
                    j = _index(i * points + first + p)
                    R[i, p] = start[j] + s * (end[j] - start[j])
            _execute(code, len(code) if edge else V.program.split, R, length)
            for i in range(fields):
                partial = outputs[i]
                for p in range(length):
                    j, weighted = (
                        _index(i * points + first + p),
                        w[_index(first + p)] * R[partial, p],
                    )
                    mean[j] = (mean[j] if q else 0.0) + share * weighted
            for p in range(length if edge else 0):
                R[after if q else before, p] = w[first + p] * R[outputs[fields], p]
                R[chord, p] = R[chord, p] if q else 0.0
                for i in range(fields):
                    k = i * points + first + p
                    R[chord, p] += w[first + p] * R[outputs[i], p] * (end[k] - start[k]) / 2
        for p in range(0 if V.degree else length):
            along = 0.0
            for k in range(first + p, fields * points, points):
                along += mean[k] * (end[k] - start[k])
            rise += R[after, p] - R[before, p]
            size += abs(R[after, p]) + abs(R[before, p])
            slope += along
            bend += abs(along - R[chord, p])
    return 0.0 if V.degree else _defect(rise, slope, size, bend)


@kernel
def _monomial_mean(V: Any, start: Array, end: Array, levels: Array, mean: Array) -> None:
    """The mean of each monomial between two points, built up degree by degree."""
    counts, nodes, shares = V.table, V.nodes, V.shares
    for q in range(len(nodes)):
        for j in range(len(start)):
            levels[0, j] = start[j] + nodes[q] * (end[j] - start[j])
        for level in range(len(counts)):
            place = 0
            for j in range(len(start)):
                z, count = levels[0, j], counts[level, j]
                if level < len(counts) - 1:
                    for p in range(count):
                        levels[level + 1, _index(place + p)] = z * levels[level, p]
                else:
                    z *= shares[q]
                    for p in range(count):
                        i = _index(place + p)
                        mean[i] = (mean[i] if q else 0.0) + z * levels[level, p]
                place += count


@kernel
def _anchor(V: Any, z: Array, packed: Array, anchor: Array) -> None:
    """Store the Hessian M(z) of a cubic in the leading rows of `anchor`, and z in its last."""
    table, size = V.table, len(z)
    packed[:] = 0.0
    _add_product(V.matrix, z, packed)
    for i in range(size):
        for j in range(size):
            anchor[i, j] = packed[_index(table[i, j])]
        anchor[i, i] *= 2
        anchor[size, i] = z[i]


@kernel
def _cubic_model(a: Array, at_a: Array, at_b: Array, model: Array) -> None:
    """The mean gradient of a cubic from a to b, as an affine function of b near its anchor p.

    The mean is (M(a) a + M(b) (a + b)) / 6. M is linear and M(x) y = M(y) x, so the Hessians at
    the two anchors give it up to the square of their distance: it is `model` [b − p; 1].
    """
    size = len(a)
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += at_a[i, j] * (2 * a[j] - at_a[size, j]) + at_b[i, j] * (a[j] + at_b[size, j])
        for j in range(size):
            model[i, j] = (at_a[i, j] + 2 * at_b[i, j]) * (1 / 6)
        model[i, size] = total / 6


@kernel
def _lift(V: Any, a: Array, delta: Array, x: Array, out: Array) -> None:
    """What the potential depends on at a + δ: the variables of its tensor, or its fields."""
    active, offset = V.active, V.offset
    for j in range(len(out)):
        out[j] = offset[j]
    for j in range(len(active)):
        x[j] = a[active[j]] + delta[active[j]]
        if V.is_tensor:
            out[j] = x[j]
    if not V.is_tensor:
        _add_product(V.matrix, x, out)


@kernel
def _distance(x: Array, y: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += (x[j] - y[j]) ** 2
    return math.sqrt(total)


@kernel
def _remember(differences: Array, depth: int, force: Array) -> int:
    """See `stepping._remember`. Returns the order."""
    best, order = np.inf, 0
    for i in range(depth):
        error = 0.0
        for j in range(len(force)):
            error += force[j] ** 2
            differences[i, j], force[j] = force[j], force[j] - differences[i, j]
        if error < best:
            best, order = error, i
    return min(depth, ORDER) if order == depth - 1 else order


@kernel
def march(
    V: Any, A: Array, b: Array, K: Array, C: Array, floor: float, differences: Array, depth: int,
    order: int, rate: float, a: Array, step: int, stop: int, every: int, out: Array, work: Array,
) -> tuple[int, int, int, float]:  # fmt: skip
    """See `Stepper.march`. V is a `compiled.Terms`, and C has no rows where it is zero."""
    r, active, lifted, cubic = len(a), V.active, len(V.offset), V.is_tensor and V.degree == 3
    zero, affine, force, total = np.zeros(r), np.zeros(r), np.zeros(r), np.zeros(r)
    delta, previous, x, g = np.zeros(r), np.zeros(r), np.zeros(r), np.zeros(r + 1)
    start, end, mean = np.zeros(lifted), np.zeros(lifted), np.zeros(V.matrix.shape[1])
    at_start = np.zeros((lifted + 1, lifted) if cubic else (1, 1))
    at_end, model = np.zeros(at_start.shape), np.zeros((lifted if cubic else 1, len(at_start)))
    away = np.ones(len(at_start))
    _lift(V, a, zero, x, start)
    if cubic:
        _anchor(V, start, mean, at_start)
    while step < stop:
        _product(A, a, affine)
        for j in range(r):
            affine[j] += b[j]
            total[j] = affine[j]
        for i in range(order):
            for j in range(r):
                total[j] += differences[i, j]
        _product(K, total, delta)
        size = max(_distance(a, zero), floor)
        if size == 0:
            size = _distance(delta, zero) or 1.0
        state, last, older = RUNNING, 0.0, 0.0
        for iteration in range(ITERATIONS):
            _lift(V, a, delta, x, end)
            defect = 0.0
            if cubic:
                if iteration == 0 or _distance(end, at_end[lifted]) > NEAR * size:
                    _anchor(V, end, mean, at_end)
                    _cubic_model(start, at_start, at_end, model)
                for j in range(lifted):
                    away[j] = end[j] - at_end[lifted, j]
                _product(model, away, g)
            else:
                if V.is_tensor:
                    _monomial_mean(V, start, end, work, mean)
                else:
                    defect = _point_mean(V, start, end, work, mean)
                _product(V.matrix, mean, g)
            if defect != 0:
                defect /= _distance(delta, zero) ** 2 or 1.0
            _product(C, delta, total)
            for j in range(r):
                force[j] = defect * delta[j] - (total[j] / 2 if len(C) else 0.0)
            for j in range(len(active)):
                force[active[j]] += g[j]
            for j in range(r):
                total[j], previous[j] = affine[j] + force[j], delta[j]
            _product(K, total, delta)
            change = _distance(delta, previous) / size
            state, rate = _judge(iteration, change, last, older, rate)
            last, older = change, last
            if state != RUNNING:
                break
        if state != CONVERGED:
            break
        depth = min(depth + 1, ORDER + 1)
        order = _remember(differences, depth, force)
        for j in range(r):
            a[j] += delta[j]
        # The end was lifted at the last iterate but one, which is as good as the step itself.
        start, end, at_start, at_end = end, start, at_end, at_start
        step += 1
        if step % every == 0:
            for j in range(r):
                out[step // every, j] = a[j]
    return step, depth, order, rate
