"""Models of the `opinf` package, over a grid of its settings."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import opinf

from gpo_helpers.base.checks import Array

Simulate = Callable[[Array, Array], Array]  # coordinates (r, k), from a start (r,) and the times

# One regulariser acts on all operators, but dividing the states by a larger number shifts its
# weight to the nonlinear ones. That searches two weights at the price of two decompositions.
UNITS = (1.0, 30.0)  # times the largest norm of a training state
REGULARISERS = 10.0 ** -np.arange(1, 12)  # times the norm of the matrix of states
MARGIN = 5.0  # opinf's default: a state this many times too large counts as unstable
EFFORT = 10  # steps of order 8 for each snapshot, on average, after which a solve is given up


def candidates(runs: list[Array], t: Array, operators: str) -> Iterator[Simulate]:
    """Discrete and continuous models, with sixth-order differences, for each setting."""
    size = max(np.linalg.norm(x, axis=0).max() for x in runs)
    differences = opinf.ddt.UniformFiniteDifferencer(t, "ord6")
    for kind in (opinf.models.DiscreteModel, opinf.models.ContinuousModel):
        for unit in size * np.array(UNITS):
            if kind is opinf.models.DiscreteModel:
                pairs = [(x[:, :-1] / unit, x[:, 1:] / unit) for x in runs]
            else:
                pairs = [differences.estimate(x / unit) for x in runs]
            states, targets = map(np.hstack, zip(*pairs, strict=True))
            with warnings.catch_warnings(action="ignore"):  # of more unknowns than snapshots
                model = kind(operators, solver=opinf.lstsq.L2Solver(1.0)).fit(states, targets)
            largest = np.linalg.norm(states, 2)
            for regulariser in REGULARISERS:
                model.solver.regularizer = regulariser * largest
                model.refit()
                fitted = kind([operator.copy() for operator in model.operators])
                yield partial(_simulate, fitted, unit, MARGIN * size / unit, {})


def _simulate(model: Any, unit: float, limit: float, known: dict, start: Array, t: Array) -> Array:
    """The trajectory, which is infinite from where it is unstable. Several tasks share one."""
    if (key := (start.tobytes(), t.size)) not in known:
        known[key] = out = np.full((len(start), t.size), np.inf)
        with warnings.catch_warnings(action="ignore"), suppress(TimeoutError):
            x = _predict(model, start / unit, t, limit)
            stable = np.logical_and.accumulate(np.linalg.norm(x, axis=0) < limit).sum()
            out[:, :stable] = unit * x[:, :stable]
    return known[key]


def _predict(model: Any, start: Array, t: Array, limit: float) -> Array:
    if isinstance(model, opinf.models.DiscreteModel):
        return model.predict(start, t.size)
    steps = count()

    def room(time: float, x: Array, _: None) -> float:
        if next(steps) > 100 + EFFORT * np.searchsorted(t, time):
            raise TimeoutError
        return limit - np.linalg.norm(x)

    room.terminal = True  # type: ignore[attr-defined]
    # SciPy's default tolerance of 1e-3 would hide how good the model is.
    return model.predict(start, t, method="DOP853", events=room, rtol=1e-9, atol=1e-11 * limit)
