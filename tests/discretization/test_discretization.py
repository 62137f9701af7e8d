import pickle

import numpy as np
import pytest
from systems import avf

import gpo_helpers as gpo

SMALL = [
    gpo.Wave(n=16, dt=0.05),
    gpo.Wave(n=15, dt=0.05, variable_speed=True),
    gpo.KdV(n=41, dt=0.02),
    gpo.AllenCahn1D(n=24, dt=0.05),
    gpo.AllenCahn2D(n=6, dt=0.05),
]


@pytest.mark.parametrize("problem", SMALL, ids=repr)
def test_solve_is_the_avf_method(problem):
    t = problem.dt * np.array([1, 2, 3, 3.5, 4, 4.2, 5])
    expected = avf(
        problem.operator.toarray(), problem.energy().gradient, problem.initial_state(), t
    )
    np.testing.assert_allclose(problem.solve(t), expected, atol=1e-11)


@pytest.mark.parametrize("problem", [*SMALL, gpo.Plate(cells=(3, 2, 1))], ids=repr)
def test_solve_never_steps_further_than_dt_and_restarts(problem):
    t = problem.dt * np.arange(21)
    fine = problem.solve(t)
    assert gpo.relative_error(fine[:, ::10], problem.solve(t[::10])) < 1e-12
    assert gpo.relative_error(fine[:, 10:], problem.solve(t[10:], state0=fine[:, 10])) < 1e-12


def test_wave_converges_to_dalembert_at_second_order():
    def error(n):
        problem = gpo.Wave(n=n, c=0.5, dt=1 / n)
        shape = np.exp(np.sin(2 * np.pi * problem.x))
        u = problem.solve([0, 0.5], state0=np.append(shape, 0 * shape))[:n, -1]
        return np.abs(u - (np.roll(shape, n // 4) + np.roll(shape, -n // 4)) / 2).max()

    assert np.log2(error(100) / error(200)) == pytest.approx(2, abs=0.05)


def test_kdv_converges_to_its_soliton_at_second_order():
    def error(n):
        problem = gpo.KdV(n=n, dt=10 / n)
        exact = np.cosh((problem.x - 2) / 2**0.5) ** -2
        return np.abs(problem.solve([0, 1])[:, -1] - exact).max()

    assert np.log2(error(400) / error(800)) == pytest.approx(2, abs=0.05)


def test_newton_carries_a_full_model_over_coarse_steps():
    problem = gpo.KdV(n=200, dt=0.5)
    assert np.ptp(problem.energy()(problem.solve(np.arange(8) / 2, mu=4))) < 1e-10


@pytest.mark.parametrize("scheme", ["difference", "fourier"])
@pytest.mark.parametrize(
    ("boundary", "grid", "mode"),
    [
        ("periodic", lambda n: np.arange(n) / n, lambda x: np.sin(2 * np.pi * x + 1)),
        ("dirichlet", lambda n: np.arange(1, n + 1) / (n + 1), lambda x: np.sin(2 * np.pi * x)),
        ("neumann", lambda n: (np.arange(n) + 0.5) / n, lambda x: np.cos(2 * np.pi * x)),
    ],
)
def test_stiffness_matrix_is_minus_the_laplacian(scheme, boundary, grid, mode):
    """On the rectangle 1 × 2, with another number of points along each side."""
    x, y = grid(40), grid(61)
    steps = np.array([x[1] - x[0], 2 * (y[1] - y[0])])
    K = gpo.stiffness_matrix((40, 61), steps, boundary, scheme)
    waves = np.array([2 * np.pi, np.pi])
    waves = waves if scheme == "fourier" else 2 * np.sin(waves * steps / 2) / steps
    field = np.outer(mode(x), mode(y)).ravel()
    np.testing.assert_allclose(K @ field, np.sum(waves**2) * field, atol=1e-9)
    assert gpo.Energy(K)(field) > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpo.KdV(n=100.5), "n is 100.5"),
        (lambda: gpo.Wave(dt=0), "dt is 0"),
        (lambda: gpo.Plate(cells=(3, 3)), "three counts"),
        (lambda: gpo.KdV(n=9).solve([0, 1], mu=np.nan), "mu is nan"),
        (lambda: gpo.KdV(n=9).solve([0, 1], state0=np.ones(8)), r"\(9,\)"),
        (lambda: gpo.KdV(n=9).solve(5.0), "list the times"),
        (lambda: gpo.stiffness_matrix(9, 0.1, "neuman"), "Did you mean 'neumann'"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_model_of_the_plate_pickles():
    plate, t = gpo.Plate(cells=(3, 2, 1)), 1e-4 * np.arange(9)
    states = plate.solve(t)
    model = gpo.galerkin(plate.operator, plate.energy(), gpo.pod(states, 3, blocks=2))
    copy = pickle.loads(pickle.dumps(model))
    assert gpo.relative_error(model.predict(states[:, 0], t), copy.predict(states[:, 0], t)) < 1e-12


def test_a_solution_that_cannot_fit_or_finish_is_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000,000 times takes 8,000\.0 GB.*fewer times"):
        gpo.KdV(n=10**6).solve(np.arange(1e6))
    with pytest.raises(ValueError, match="time steps, which no run could finish"):
        gpo.KdV(n=16).solve([0, 1e20])
