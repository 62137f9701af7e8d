"""The same jobs, done by plain NumPy, opinf, pyMOR and CVXPY."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy
import numpy as np
import opinf
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.numpy import NumpyMatrixOperator

import gpo_helpers as gpo
from gpo_helpers.base.checks import Array

set_log_levels({"pymor": "ERROR"})


def numpy_avf(
    model: gpo.Model, mean: Callable[[Array, Array], Array], state: Array, t: Array
) -> Callable[[], Array]:
    """AVF on the grid, with the quadratic part implicit and a cubic first guess."""
    P, h = np.asfortranarray(model.basis.modes), t[1] - t[0]
    A = P.T @ (model.energy.quadratic @ P)
    K = np.linalg.solve(np.eye(len(A)) - h / 2 * model.operator @ A, h * model.operator)
    step, push = np.eye(len(A)) + K @ A, K @ P.T

    def simulate() -> Array:
        x = [P.T @ state]
        for _ in t[1:]:
            u, free = P @ x[-1], step @ x[-1]
            new = 4 * x[-1] - 6 * x[-2] + 4 * x[-3] - x[-4] if len(x) > 3 else x[-1]
            for _ in range(100):
                old, new = new, free + push @ mean(u, P @ new)
                if np.linalg.norm(new - old) <= 1e-13 * np.linalg.norm(new):
                    break
            x.append(new)
        return np.array(x).T

    return simulate


def numpy_steps(system: Array, x0: Array, t: Array) -> Callable[[], Array]:
    """A loop over the midpoint rule's step matrix, which writes in place."""
    half = (t[1] - t[0]) / 2 * system
    step = np.linalg.solve(np.eye(len(x0)) - half, np.eye(len(x0)) + half)

    def simulate() -> Array:
        x = np.empty((t.size, x0.size))
        x[0] = x0
        for old, new in zip(x[:-1], x[1:], strict=True):  # noqa: RUF007
            step.dot(old, out=new)
        return x.T

    return simulate


def pymor_midpoint(system: Array, x0: Array, t: Array) -> Callable[[], Array]:
    """One assembled dense operator, which is pyMOR's quickest form of a linear model."""
    operator = NumpyMatrixOperator(-system)
    stepper = ImplicitMidpointTimeStepper(t.size - 1)
    start = operator.source.from_numpy(x0[:, None])
    model = InstationaryModel(t[-1], start, operator, None, time_stepper=stepper)
    return lambda: model.solve().to_numpy()


def opinf_fit(x: Array, t: Array, regulariser: float, discrete: bool = False) -> Any:
    """A model of the coordinates x: continuous and quadratic, or discrete and linear."""
    solver = opinf.lstsq.L2Solver(regulariser)
    if discrete:
        return opinf.models.DiscreteModel("A", solver=solver).fit(x)
    pairs = opinf.ddt.UniformFiniteDifferencer(t, "ord6").estimate(x)
    return opinf.models.ContinuousModel("AH", solver=solver).fit(*pairs)


def opinf_predict(
    x: Array, t: Array, discrete: bool = False, **options: Any
) -> Callable[[], Array]:
    """The prediction of the model whose regulariser replays x best."""
    best, least = None, np.inf
    for regulariser in 10.0 ** np.arange(2, -11, -1):
        model = opinf_fit(x, t, regulariser, discrete)
        predict = partial(model.predict, x[:, 0], t.size if discrete else t, **options)
        with warnings.catch_warnings(action="ignore"):
            replay = predict()
            error = np.linalg.norm(replay - x) if replay.shape == x.shape else np.inf
        if error < least:
            best, least = predict, error
    assert best is not None
    return best


def scs(F: Array, Z: Array) -> Array:
    """The dissipative problem as stated, after a QR that removes the number of samples."""
    Q, R = np.linalg.qr(F.T)
    D = cvxpy.Variable((len(F), len(F)))
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(Z @ Q - D @ R.T)), [D + D.T << 0])
    problem.solve(solver="SCS")
    return np.asarray(D.value)
