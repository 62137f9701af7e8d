"""The time loop of a reduced model, compiled by Numba: the twin of `Stepper.march`.

Kernels that call each other share this file, because Numba's cache watches one file alone.
After a change to the constants or to the two functions imported below, touch this file.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpo_helpers.checks import Array
from gpo_helpers.integration import program as op
from gpo_helpers.integration.stepping import CONVERGED, ITERATIONS, ORDER, RUNNING, judge
from gpo_helpers.potential import chain_rule_defect


def kernel(function: Callable[..., Any]) -> Any:
    # Sums may be reordered, for vector instructions. NaN must survive, to signal a failed step.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(function, error_model="numpy", **options)


_judge, _defect = kernel(judge), kernel(chain_rule_defect)


@kernel
def _dots(M: Array, x: Array, out: Array) -> None:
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
def _combine(M: Array, x: Array, start: Array, out: Array) -> None:
    """out = start + Mᵀ x. Four rows share each store to out."""
    rows, columns = M.shape
    for j in range(columns):
        out[j] = start[j]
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
def _execute(code: Any, operations: int, registers: Array, length: int) -> None:
    for i in range(operations):
        operation = code[i, 0]
        z, x, y = registers[code[i, 1]], registers[code[i, 2]], registers[code[i, 3]]
        if operation == op.ADD:
            for p in range(length):
                z[p] = x[p] + y[p]
        elif operation == op.MULTIPLY:
            for p in range(length):
                z[p] = x[p] * y[p]
        else:
            for p in range(length):
                z[p] = _operation(operation, x[p], y[p])


@kernel
def _point_mean(V: Any, start: Array, end: Array, registers: Array, mean: Array) -> float:
    """The weighted mean partials between two sets of fields, and their chain rule defect."""
    code, outputs, w = V.program.code, V.program.outputs, V.weights
    fields, points, last = len(outputs) - 1, len(w), len(V.nodes) - 1
    before, after, chord = registers[-1], registers[-2], registers[-3]
    rise = slope = size = bend = 0.0
    for first in range(0, points, registers.shape[1]):
        length = min(registers.shape[1], points - first)
        weights = w[first : first + length]
        for q in range(last + 1):
            s, share, edge = V.nodes[q], V.shares[q], not V.exact and (q == 0 or q == last)
            for i in range(fields):
                a, b, u = start[i * points + first :], end[i * points + first :], registers[i]
                for p in range(length):
                    u[p] = a[p] + s * (b[p] - a[p])
            _execute(code, len(code) if edge else V.program.split, registers, length)
            for i in range(fields):
                partial, total = registers[outputs[i]], mean[i * points + first :]
                for p in range(length):
                    total[p] = (total[p] if q else 0.0) + share * weights[p] * partial[p]
            if edge:
                value = after if q else before
                for p in range(length):
                    value[p] = weights[p] * registers[outputs[fields], p]
                    chord[p] = chord[p] if q else 0.0
                    for i in range(fields):
                        j = i * points + first + p
                        chord[p] += weights[p] * registers[outputs[i], p] * (end[j] - start[j]) / 2
        for p in range(0 if V.exact else length):
            along = 0.0
            for j in range(first + p, fields * points, points):
                along += mean[j] * (end[j] - start[j])
            rise += after[p] - before[p]
            size += abs(after[p]) + abs(before[p])
            slope += along
            bend += abs(along - chord[p])
    return 0.0 if V.exact else _defect(rise, slope, size, bend)


@kernel
def _monomial_mean(V: Any, start: Array, end: Array, work: Array, mean: Array) -> None:
    """The mean of each monomial between two points, in the order of `tensor.py`."""
    size, degree = len(start), len(V.counts)
    for q in range(len(V.nodes)):
        z = work[0]
        for j in range(size):
            z[j] = start[j] + V.nodes[q] * (end[j] - start[j])
        for level in range(1, degree):
            top = level == degree - 1
            lower, upper, place = work[level - 1], mean if top else work[level], 0
            for j in range(size):
                factor, part = z[j] * V.shares[q] if top else z[j], upper[place:]
                count = V.counts[level - 1, j]
                if top and q:
                    for p in range(count):
                        part[p] += factor * lower[p]
                else:
                    for p in range(count):
                        part[p] = factor * lower[p]
                place += count


@kernel
def _lift(V: Any, x: Array, out: Array) -> None:
    """What the potential depends on: its fields, or the variables of its monomials."""
    if len(V.counts):
        for j in range(len(out)):
            out[j] = x[j] if j < len(x) else 1.0
    else:
        _combine(V.matrix, x, V.offset, out)


@kernel
def march(
    V: Any, A: Array, b: Array, K: Array, C: Array, floor: float, differences: Array, depth: int,
    order: int, rate: float, a: Array, step: int, stop: int, every: int, out: Array, work: Array,
) -> tuple[int, int, int, float]:  # fmt: skip
    """See `Stepper.march`. K and C come transposed, and V is a `compiled.Terms`."""
    r, active = len(a), V.active
    zero, affine, force = np.zeros(r), np.empty(r), np.empty(r)
    free, delta, previous = np.empty(r), np.empty(r), np.empty(r)
    x, g = np.empty(len(active)), np.empty(len(active))
    start, end, mean = np.empty(len(V.offset)), np.empty(len(V.offset)), np.empty(V.matrix.shape[1])
    for j in range(len(active)):
        x[j] = a[active[j]]
    _lift(V, x, start)
    while step < stop:
        _combine(A, a, b, affine)
        _combine(K, affine, zero, free)
        for j in range(r):
            force[j] = 0.0
        for i in range(order):
            for j in range(r):
                force[j] += differences[i, j]
        _combine(K, force, free, delta)
        size = length = last = older = 0.0
        for j in range(r):
            size += a[j] ** 2
            length += delta[j] ** 2
        size = max(math.sqrt(size), floor) or math.sqrt(length) or 1.0
        state = RUNNING
        for iteration in range(ITERATIONS):
            for j in range(len(active)):
                x[j] = a[active[j]] + delta[active[j]]
            _lift(V, x, end)
            defect = length = change = 0.0
            if len(V.counts):
                _monomial_mean(V, start, end, work, mean)
            else:
                defect = _point_mean(V, start, end, work, mean)
            _dots(V.matrix, mean, g)
            _combine(C, delta, zero, force)
            for j in range(r):
                force[j] *= -0.5
                length += delta[j] ** 2
            for j in range(len(active)):
                force[active[j]] += g[j]
            for j in range(r if defect != 0 and length > 0 else 0):
                force[j] += defect / length * delta[j]
            previous, delta = delta, previous
            _combine(K, force, free, delta)
            for j in range(r):
                change += (delta[j] - previous[j]) ** 2
            change = math.sqrt(change) / size
            state, rate = _judge(iteration, change, last, older, rate)
            last, older = change, last
            if state != RUNNING:
                break
        if state != CONVERGED:
            break
        depth, best = min(depth + 1, ORDER + 1), np.inf
        for i in range(depth):
            error = 0.0
            for j in range(r):
                error += force[j] ** 2
                differences[i, j], force[j] = force[j], force[j] - differences[i, j]
            if error < best:
                best, order = error, i
        if order == depth - 1:
            order = min(depth, ORDER)
        for j in range(r):
            a[j] += delta[j]
        start, end = end, start  # lifted at the last iterate but one: as good as the step itself
        step += 1
        if step % every == 0:
            for j in range(r):
                out[step // every, j] = a[j]
    return step, depth, order, rate
