"""Theorem 1's budget: the bounds hold wherever they are called rigorous, and are the paper's."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import gpo_helpers as gpo

u, v = sympy.symbols("u v")
N = 8
SLACK = 1e-9  # for round-off in a bound that is attained
POTENTIALS = {
    "quadratic": lambda rng: {},
    "quadratic potential": lambda rng: {"potential": u**2 / 3 + u},
    "double well": lambda rng: {"potential": u**4 / 4 - u**2},
    "two fields": lambda rng: {"potential": (u**2 + v**2) ** 2 / 4 + u * v, "fields": (u, v)},
    "springs": lambda rng: {
        "potential": u**4 / 4 + u**3 / 3,
        "fields": {u: rng.standard_normal((5, N)) / 2},
        "weights": rng.uniform(0.5, 2, 5),
    },
}
seeds = st.integers(0, 10**6)


def bounds(budget):
    return budget.log10_bound, budget.log10_projected_bound, budget.log10_residual_bound


def assert_holds(budget):
    assert budget.rigorous
    assert np.log10(budget.error) <= min(bounds(budget)) + SLACK
    assert budget.log10_residual_bound <= min(bounds(budget)) + SLACK
    if budget.energy_bound is not None:
        assert budget.energy_error <= budget.energy_bound * (1 + SLACK)


def system(rng, form, friction):
    """A random operator and energy, and a trajectory on uneven times."""
    G, W, V = rng.standard_normal((3, N, N)) / np.sqrt(N)
    D = W - W.T - friction * V @ V.T
    energy = gpo.Energy(G @ G.T + np.eye(N) / 10, **POTENTIALS[form](rng))
    t = np.cumsum(rng.uniform(0.005, 0.015, 40))
    full = gpo.galerkin(D, energy, gpo.Basis(np.eye(N), np.ones(N), (N,)))
    return D, energy, full.predict(rng.standard_normal(N) / 2, t), t


@pytest.mark.parametrize("form", POTENTIALS)
@settings(max_examples=15)
@given(seeds, st.integers(1, N - 1), st.sampled_from([0, 1]), st.sampled_from([None, "mean"]))
def test_the_bounds_hold_for_any_operator_step_and_snapshots(form, seed, rank, friction, center):
    rng = np.random.default_rng(seed)
    D, energy, states, t = system(rng, form, friction)
    states = states + rng.choice([0, 1e-3]) * rng.standard_normal(states.shape)
    rom = gpo.galerkin(D, energy, gpo.pod(states, rank, center=center), rng.choice([None, 0.004]))
    unstructured = rng.choice([0, 0.3]) * rng.standard_normal((rank, rank))
    assert_holds(gpo.error_budget(replace(rom, operator=rom.operator + unstructured), states, t))


@pytest.mark.parametrize("method", ["paper", "matched"])
@pytest.mark.parametrize(
    ("problem", "end", "kind"),
    [
        (gpo.Wave(n=100, dt=0.02), 4, "exact"),
        (gpo.Plate(cells=(4, 2, 1)), 0.005, "exact"),
        (gpo.KdV(n=128), 2, "enclosed"),
        (gpo.AllenCahn1D(n=100, dt=0.02), 3, "enclosed"),
        (gpo.AllenCahn2D(n=16, epsilon=0.05), 1, "enclosed"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_bounds_hold_for_the_papers_equations(problem, end, kind, method):
    t = np.linspace(0, end, round(end / problem.dt) + 1)
    states, energy = problem.solve(t), problem.energy()
    for rank in 2, 6:
        options = {"structure": problem.structure, "blocks": problem.blocks, "method": method}
        rom = gpo.fit(states, t, energy, rank=rank, check=False, **options)
        budget = gpo.error_budget(rom, states, t)
        assert_holds(budget)
        assert budget.constants == kind
        assert (budget.energy_bound is not None) == (kind == "exact")
        miss = np.sum((rom.predict(states[:, 0], t) - states) ** 2, axis=0)
        assert budget.error == pytest.approx(np.trapezoid(miss, t), rel=1e-6)


def test_the_bound_covers_a_hyper_reduced_model():
    problem, t = gpo.AllenCahn1D(n=200, dt=0.02), np.linspace(0, 2, 101)
    states, options = problem.solve(t), {"rank": 5, "structure": "dissipative", "check": False}
    whole, sampled = (
        gpo.error_budget(
            gpo.fit(states, t, problem.energy(), hyper_reduction=tolerance, **options), states, t
        )
        for tolerance in (None, 0.03)
    )
    assert_holds(sampled)
    assert sampled.data > 10 * whole.data


@pytest.mark.parametrize("form", POTENTIALS)
@settings(max_examples=8)
@given(seeds)
def test_rigorous_constants_exceed_those_of_any_state_between_the_visited_ones(form, seed):
    rng = np.random.default_rng(seed)
    D, energy, states, t = system(rng, form, friction=seed % 2)
    rom = gpo.galerkin(D, energy, gpo.pod(states, 3))
    budget, modes = gpo.error_budget(rom, states, t), rom.basis.modes
    visited = np.hstack([states, modes @ modes.T @ states, rom.predict(states[:, 0], t)])
    for weights in rng.dirichlet(np.full(visited.shape[1], 0.01), 10):
        jacobian = rom.operator @ (energy.hessian(visited @ weights) @ modes).T
        M = jacobian @ modes
        assert np.linalg.eigvalsh(M + M.T)[-1] / 2 <= budget.c1 + SLACK
        assert np.linalg.norm(jacobian, 2) <= budget.c2 + SLACK


def test_the_bound_tends_to_the_papers_formula_with_short_steps():
    A, D = np.diag([4.0, 9, 1, 1]), np.kron([[0, 1], [-1, 0]], np.eye(2))
    t, T = np.linspace(0, 1, 2001), 1
    states = scipy.linalg.expm(t[:, None, None] * (D @ A)).dot([1, 0.3, 0, 0]).T
    rom = gpo.fit(states, t, gpo.Energy(A), rank=2, structure="conservative", check=False)
    b, modes = gpo.error_budget(rom, states, t), rom.basis.modes
    M = rom.operator @ modes.T @ A @ modes
    assert b.c1 == pytest.approx(np.linalg.eigvalsh(M + M.T)[-1] / 2)
    assert b.c2 <= np.linalg.norm(rom.operator, 2) * 9
    rho = states - modes @ modes.T @ states
    eta = modes.T @ D @ A @ states - rom.operator @ modes.T @ A @ states
    projection, optimization = (np.trapezoid(np.sum(e**2, axis=0), t) for e in (rho, eta))
    assert (b.projection, b.optimization) == pytest.approx((projection, optimization), rel=1e-4)
    alpha = np.expm1(2 * b.c1 * T) / b.c1
    formula = (1 + b.c2**2 * T * alpha) * projection + 2 * T * alpha * optimization
    assert 10**b.log10_bound == pytest.approx(formula, rel=1e-2)


def test_the_bounds_are_close_to_a_steady_drift():
    """A model at rest misses y = t by t: T³/3 in all, against T³ from Cauchy–Schwarz."""
    t = np.linspace(0, 1, 201)
    rom = gpo.galerkin(np.zeros((1, 1)), gpo.Energy(np.eye(1)), gpo.pod(t[None], 1))
    b = gpo.error_budget(rom, t[None], t, cell_size=2)
    assert (b.error, 10**b.log10_residual_bound) == pytest.approx((2 / 3, 2), rel=1e-4)
    assert b.energy_bound == pytest.approx(b.energy_error)


def test_the_papers_stated_constant_fails_on_a_short_interval():
    t = np.linspace(0, T := 0.1, 101)
    circle = np.array([np.cos(t), -np.sin(t)])
    rom = gpo.fit(circle, t, gpo.Energy(np.eye(2)), rank=1, structure="conservative", check=False)
    b = gpo.error_budget(rom, circle, t)
    assert b.c1 == b.c2 == 0
    assert b.error > 10 * 4 * T**2 * (b.projection + b.data + b.optimization)
    assert_holds(b)


def test_the_data_error_is_of_fourth_order():
    def data_error(k):
        problem, t = gpo.AllenCahn1D(n=100, dt=2 / k), np.linspace(0, 2, k + 1)
        states = problem.solve(t)
        rom = gpo.galerkin(problem.operator, problem.energy(), gpo.pod(states, 6))
        return gpo.error_budget(rom, states, t).data

    assert np.log2(data_error(50) / data_error(100)) == pytest.approx(4, abs=0.1)


def test_other_energies_are_sampled_and_say_so():
    rng = np.random.default_rng(0)
    D, energy, states, t = system(rng, "double well", friction=1)
    rom = gpo.galerkin(D, energy, gpo.pod(states, 3))
    enclosed, A = gpo.error_budget(rom, states, t), energy.quadratic
    implicit = {u: aslinearoperator(sparse.eye_array(N))}
    same = [
        gpo.Energy.from_functions(None, energy.gradient),
        gpo.Energy(A, potential=u**4 / 4 - u**2, fields=implicit),
        gpo.Energy(A, potential=sympy.Abs(u) ** 4 / 4 - u**2 + 1e-12 * sympy.cos(u)),
    ]
    first, *rest = (gpo.error_budget(rom, states, t, other) for other in same)
    for b in first, *rest:
        assert (b.constants, b.rigorous) == ("sampled", False)
        assert "an estimate" in repr(b)
        assert (b.c1, b.c2, b.error) == pytest.approx((first.c1, first.c2, enclosed.error))
        assert b.c1 <= enclosed.c1 and b.c2 <= enclosed.c2


def test_a_step_that_is_too_long_for_the_constants_is_not_called_rigorous():
    problem, t = gpo.KdV(n=128, dt=0.4), np.linspace(0, 12, 31)
    states = problem.solve(t)
    rom = gpo.galerkin(problem.operator, problem.energy(), gpo.pod(states, 20))
    b = gpo.error_budget(rom, states, t)
    assert b.c1 * problem.dt > 2 and b.constants == "enclosed" and not b.rigorous
    assert np.isfinite(b.log10_bound)


def test_the_energy_norm_needs_a_convex_energy_and_a_structured_operator():
    t = np.linspace(0, 1, 21)
    states, J = np.array([np.cos(t), np.sin(t), t**2]), np.array([[0.0, 1], [-1, 0]])
    basis = gpo.Basis(np.eye(3, 2), np.ones(2), (2,))

    def energy_bound(diagonal, operator):
        rom = gpo.galerkin(np.zeros((3, 3)), gpo.Energy(np.diag(diagonal)), basis)
        return gpo.error_budget(replace(rom, operator=operator), states, t).energy_bound

    assert energy_bound([1, 0, 0], J) > 0
    assert energy_bound([1, -1, 1], J) is None
    assert energy_bound([1, 1, -1], J) is None  # concave outside the basis alone
    assert energy_bound([1, 1, 1], J + np.eye(2) / 100) is None


def test_an_overflowing_bound_is_readable_and_useful_in_the_energy_norm():
    problem, t = gpo.Wave(n=200, dt=0.01), np.linspace(0, 10, 1001)
    states, energy = problem.solve(t), problem.energy()
    rom = gpo.fit(states, t, energy, rank=30, blocks=2, structure="conservative", check=False)
    b = gpo.error_budget(rom, states, t)
    assert b.log10_bound > 308
    assert f"10^{b.log10_bound:.0f} (proved)" in repr(b)
    miss = rom.predict(states[:, 0], t) - states
    assert b.energy_error == pytest.approx(np.trapezoid(2 * energy(miss), t), rel=1e-6)
    assert b.energy_bound < 0.1**2 * np.trapezoid(2 * energy(states), t)


def test_bad_input_is_refused():
    D, energy, states, t = system(np.random.default_rng(0), "quadratic", friction=0)
    rom = gpo.galerkin(D, energy, gpo.pod(states, 3))
    with pytest.raises(TypeError, match="model is a ndarray"):
        gpo.error_budget(states, states, t)
    with pytest.raises(ValueError, match="one at a time"):
        gpo.error_budget(rom, [states, states], t)
    with pytest.raises(ValueError, match="Transpose"):
        gpo.error_budget(rom, states.T, t)
    with pytest.raises(ValueError, match="cell_size"):
        gpo.error_budget(rom, states, t, cell_size=0)
