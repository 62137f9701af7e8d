"""The moments of a sum over points, whose density is a `program.Program`."""

import math
from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.potential import chain_rule_defect
from gpo_helpers.integration import program as op
from gpo_helpers.integration.kernels.jit import index, kernel

_defect = kernel(chain_rule_defect)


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
def point_moments(V: Any, rules: Any, part: int, Z: Array, R: Array, moments: Array) -> float:
    """Add one part's weighted partials on the path of fields Z. Return their chain rule defect.

    The last registers hold f at both ends, the trapezoid's slope, and the moments of each field.
    """
    fields, points, split, operations = (
        V.sizes[part, 0],
        V.sizes[part, 1],
        V.sizes[part, 2],
        V.sizes[part, 3],
    )
    code, outputs, w, places = V.code[part], V.outputs[part], V.weights[part], V.places[part]
    stages, last, exact = len(moments), rules.counts[part] - 1, rules.exact[part]
    before, after, chord = len(R) - 1, len(R) - 2, len(R) - 3
    own = chord - stages * fields
    rise = slope = size = bend = 0.0
    for first in range(0, points, R.shape[1]):
        length = min(R.shape[1], points - first)
        for q in range(last + 1):
            edge = not exact and (q == 0 or q == last)
            for i in range(fields):
                if places[i] < 0:
                    continue
                start, share, bulge = (
                    places[i] + first,
                    rules.path[part, q, 0],
                    rules.path[part, q, stages - 1],
                )
                for p in range(length):
                    k = index(start + p)
                    R[i, p] = Z[0, k] + share * (Z[1, k] - Z[0, k])
                for p in range(length if stages > 1 else 0):
                    R[i, p] += bulge * Z[2, index(start + p)]
            _execute(code, operations if edge else split, R, length)
            if edge:
                value, target = outputs[fields], after if q else before
                for p in range(length):
                    R[target, p], R[chord, p] = R[value, p], R[chord, p] if q else 0.0
            for i in range(fields):
                if places[i] < 0:
                    continue
                start, partial = places[i] + first, outputs[i]
                for j in range(stages):
                    row, test = own + i * stages + j, rules.tests[part, q, j]
                    for p in range(length):
                        R[row, p] = (R[row, p] if q else 0.0) + test * R[partial, p]
                for p in range(length if edge else 0):
                    k = index(start + p)
                    R[chord, p] += R[partial, p] * (Z[1, k] - Z[0, k]) / 2
        for i in range(fields):
            for j in range(stages if places[i] >= 0 else 0):
                start, row = places[i] + first, own + i * stages + j
                for p in range(length):
                    moments[j, index(start + p)] += w[index(first + p)] * R[row, p]
                for p in range(0 if exact else length):
                    k = index(start + p)
                    along = R[row, p] * (Z[j + 1, k] - (0.0 if j else Z[0, k]))
                    slope += w[index(first + p)] * along
                    R[chord, p] -= along
        for p in range(0 if exact else length):
            weight = w[index(first + p)]
            rise += weight * (R[after, p] - R[before, p])
            size += abs(weight) * (abs(R[after, p]) + abs(R[before, p]))
            bend += abs(weight * R[chord, p])
    return 0.0 if exact else _defect(rise, slope, size, bend)
