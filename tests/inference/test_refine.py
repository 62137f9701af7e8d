"""Refinement: its derivatives, its constraint, its guard, and what it achieves."""

from dataclasses import replace

import cvxpy
import numpy as np
import pytest
import scipy.linalg
import sympy
from scipy.integrate import solve_ivp

import gpo_helpers as gpo
from gpo_helpers.inference.refinement import descent as refine
from gpo_helpers.inference.refinement import gauss_newton as update
from gpo_helpers.inference.refinement import shooting
from gpo_helpers.inference.training import Training, training_step
from gpo_helpers.integration.scheme import Scheme
from gpo_helpers.model.flows import flow_of

u, v = sympy.symbols("u v")
N = 4
STRUCTURES = ("conservative", "dissipative", "gradient_flow")
A = np.diag(np.arange(1.0, N + 1))
ENERGIES = {
    "quadratic": gpo.Energy(A),
    "cubic": gpo.Energy(A, u**3 / 10),
    "cosine": gpo.Energy(A, 1 - sympy.cos(u)),
    "black box": gpo.Energy.from_functions(None, lambda y: A @ y + y**3),
}


def operator(structure):
    """One whose R is singular where it is dissipative."""
    M, G = np.random.default_rng(1).standard_normal((2, N, N)) / 2
    R = np.outer(G[0], G[0]) / 2 if structure == "dissipative" else G @ G.T / 2
    return (structure != "gradient_flow") * (M - M.T) - (structure != "conservative") * R


def solve(D, energy, t, seed=0):
    start = np.random.default_rng(seed).uniform(-1, 1, N)
    return solve_ivp(
        lambda _, y: D @ energy.gradient(y), t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12
    ).y


def noisy(states, level):
    noise = np.random.default_rng(0).standard_normal(states.shape)
    return states + level * np.sqrt(np.mean(states**2)) * noise


def training_of(states, t, energy):
    """In the identity basis, so that the operator is the full one."""
    basis = replace(gpo.pod(states, N), modes=np.eye(N))
    data = gpo.project(states, t, energy, basis)
    flows = tuple(flow_of(run.energy, basis, None) for run in data.runs)
    return Training(data, flows, training_step(data))


def both(*arguments, **options):
    return [gpo.fit(*arguments, refine=flag, check=False, **options) for flag in (False, True)]


def error(rom, states, t, energy=None):
    return gpo.relative_error(states, rom.predict(states[:, 0], t, energy))


def assert_structure(D, structure):
    if structure == "conservative":
        assert np.array_equal(D, -D.T)
    if structure == "gradient_flow":
        assert np.array_equal(D, D.T)
    assert np.linalg.eigvalsh(D + D.T)[-1] <= 1e-14 * np.linalg.norm(D)


@pytest.mark.parametrize("legs", [400, 7])
def test_the_cost_without_slack_is_the_error_of_a_replay(monkeypatch, legs):
    monkeypatch.setattr(shooting, "LEGS", legs)
    D, H, t = operator("conservative"), ENERGIES["cosine"], np.linspace(0, 2, 22)
    training = training_of(solve(D, H, t), t, H)
    cut = shooting.Legs.of(training)
    path = refine._Descent("conservative", D).settle(cut, 1.01 * D, cut.guess, 1e-12)
    run, every = training.data.runs[0], len(cut.h)
    replay = training.flows[0].run(1.01 * D, run.x[:, 0], t, Scheme(training.dt))
    expected = np.sum(((replay - run.x) / training.scale[:, None])[:, ::every] ** 2)
    assert path.cost == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("slack", [1.0, 1e-6])
def test_the_update_has_the_slope_of_the_cost(slack):
    D, H, t = operator("dissipative"), ENERGIES["cubic"], np.linspace(0, 2, 21)
    training = training_of([solve(D, H, t, seed) for seed in (0, 1)], t, H)
    legs, tether = shooting.Legs.of(replace(training, dt=0.05)), update.Tether(0.9 * D, 1e-2)

    def path(D):
        x = legs.guess
        for _ in range(8):
            found = shooting.Smoother.about(legs, D, x, slack).sweep(x)
            x = found.x
        return found

    model = update.Update.about(path(1.02 * D), "dissipative", tether)
    theta = 1e-5 * np.random.default_rng(0).standard_normal(model.g.size)
    change = model.frame @ (model.entries @ theta).reshape(N, N) @ model.frame.T
    ahead, here, behind = (tether.cost(path(1.02 * D + s * change)) for s in (1, 0, -1))
    assert (ahead - behind) / (2 * here) == pytest.approx(2 * model.g @ theta, rel=1e-5)


def test_the_semidefinite_step_agrees_with_cvxpy():
    rng, (E, _) = np.random.default_rng(0), update._entries(np.ones(N), "gradient_flow")
    L, g = rng.standard_normal((20, E.shape[1])), rng.standard_normal(E.shape[1])
    R, theta = np.diag([1.0, 0, 0, 0]), cvxpy.Variable(g.size)
    S = R + cvxpy.reshape(E @ theta, (N, N), order="C")
    cost = 2 * g @ theta + cvxpy.sum_squares(L @ theta)
    least = cvxpy.Problem(cvxpy.Minimize(cost), [S >> 0]).solve("CLARABEL")
    theta.value = update._semidefinite_step(L.T @ L, g, R, E)
    assert cost.value == pytest.approx(least, abs=3 * update.GAP)
    assert np.linalg.eigvalsh(S.value)[0] > -1e-7


@pytest.mark.parametrize(
    ("structure", "form"),
    [("conservative", "cosine"), ("dissipative", "cubic"), ("gradient_flow", "cubic")],
)
def test_coarse_snapshots_give_the_true_operator(monkeypatch, structure, form):
    monkeypatch.setattr(refine, "HALVINGS", 2)
    D, H, t = operator(structure), ENERGIES[form], np.linspace(0, 3, 21)
    runs = [solve(D, H, t, seed) for seed in (0, 1)]
    plain, refined = both(runs, t, H, rank=N, structure=structure)
    assert_structure(refined.operator, structure)
    misses = [
        np.linalg.norm(rom.basis.modes @ rom.operator @ rom.basis.modes.T - D)
        for rom in (plain, refined)
    ]
    assert misses[1] < misses[0] / 8
    assert refined.dt < plain.dt


def test_a_black_box_is_refined(monkeypatch):
    monkeypatch.setattr(refine, "HALVINGS", 1)
    H, t = ENERGIES["black box"], np.linspace(0, 1, 9)
    states = solve(operator("conservative"), H, t)
    plain, refined = both(states, t, H, rank=N, structure="conservative")
    assert error(refined, states, t) < error(plain, states, t) / 3


def test_dissipation_grows_from_none_and_every_trial_keeps_the_structure(monkeypatch):
    D, H, t = operator("dissipative"), ENERGIES["quadratic"], np.linspace(0, 4, 81)
    training, trials = training_of(solve(D, H, t), t, H), []
    propose = update.Update.operator
    monkeypatch.setattr(
        update.Update, "operator", lambda *given: trials.append(propose(*given)) or trials[-1]
    )
    _, found = refine.refine_model(training, (D - D.T) / 2, "dissipative")
    assert np.linalg.norm(found - D) < 1e-2 * np.linalg.norm(D + D.T)
    assert trials
    for trial in trials:
        assert_structure(trial, "dissipative")


def test_an_energy_for_each_run_with_uneven_steps_and_a_gap():
    D, rng = operator("conservative"), np.random.default_rng(0)
    energies = [gpo.Energy(c * A, u**3 / 10) for c in (1, 1.5)]
    times = [np.cumsum(rng.uniform(0.02, 0.08, k)) for k in (30, 41)]
    times[1][20:] += 0.6
    runs = [solve(D, H, t, seed) for seed, (H, t) in enumerate(zip(energies, times, strict=True))]
    plain, refined = both(runs, times, energies, rank=N, structure="conservative")
    for run in zip(runs, times, energies, strict=True):
        assert error(refined, *run) < error(plain, *run) / 10


def test_the_units_of_a_block_do_not_matter():
    t, errors = np.linspace(0, 3, 21), []
    states = solve(operator("conservative"), ENERGIES["cubic"], t)
    for unit in (1e-3, 1e9):
        s = np.repeat([1, unit], N // 2)[:, None]
        H = gpo.Energy(A / (s * s.T), (u**3 + (v / unit) ** 3) / 10, (u, v))
        plain, refined = both(s * states, t, H, rank=N // 2, blocks=2, structure="conservative")
        errors += [
            gpo.relative_error(states, rom.predict((s * states)[:, 0], t) / s)
            for rom in (plain, refined)
        ]
    assert errors[1] < errors[0] / 10
    assert errors[3] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_never_worse_even_with_the_wrong_structure(structure):
    H, t = ENERGIES["cubic"], np.linspace(0, 3, 31)
    states = noisy(solve(operator("dissipative"), H, t), 0.05)
    plain, refined = both(states, t, H, rank=3, structure=structure)
    assert_structure(refined.operator, structure)
    assert error(refined, states, t) <= error(plain, states, t)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("rank", "snapshots"), [(1, 9), (2, 3)])
def test_the_smallest_problems(structure, rank, snapshots):
    H, t = ENERGIES["cubic"], np.linspace(0, 1, snapshots)
    states = solve(operator("dissipative"), H, t)
    plain, refined = both(states, t, H, rank=rank, structure=structure)
    assert error(refined, states, t) <= error(plain, states, t)


def test_limits_on_memory_and_unknowns_still_leave_a_gain(monkeypatch):
    monkeypatch.setattr(shooting, "ENTRIES", 60 * N**2)
    monkeypatch.setattr(update, "UNKNOWNS", 4)
    D, H, t = operator("conservative"), ENERGIES["quadratic"], np.linspace(0, 10, 1001)
    training = training_of(solve(D, H, t), t, H)
    assert np.count_nonzero(shooting.Legs.of(training).h) <= 61
    refined, found = refine.refine_model(training, 1.05 * D, "conservative")
    assert refined.error(found) < training.error(1.05 * D) / 100


def test_the_work_is_bounded(monkeypatch):
    D, H, t = operator("conservative"), ENERGIES["cosine"], np.linspace(0, 3, 31)
    training, work = training_of(noisy(solve(D, H, t), 0.01), t, H), []
    for allowed in (np.inf, 0):
        monkeypatch.setattr(refine, "WORK", allowed)
        descent = refine._Descent("conservative", D)
        list(descent.stages(training, refine.LOOSE))
        work.append(descent.work)
    assert work[1] <= 2 * len(refine.LOOSE) * shooting.Legs.of(training).work < work[0]


def test_the_guard_refuses_a_fit_that_predicts_worse(monkeypatch):
    problem, t, k = gpo.KdV(n=300, dt=0.04), np.linspace(0, 40, 1001), 501
    states = problem.solve(t)
    data = gpo.project(states[:, :k], t[:k], problem.energy(), gpo.pod(states[:, :k], 24))
    plain, guarded = both(data, structure="conservative")
    monkeypatch.setattr(refine, "EVIDENCE", 0)
    unguarded = gpo.fit(data, structure="conservative", refine=True, check=False)
    later = [
        gpo.relative_error(states[:, k:], rom.predict(states[:, 0], t)[:, k:])
        for rom in (plain, guarded, unguarded)
    ]
    assert later[1] <= later[0] < later[2]


def test_a_sampled_energy_is_refined_and_kept():
    problem, t = gpo.KdV(n=200), np.linspace(0, 4, 31)
    states = problem.solve(t)
    options = {"rank": 16, "structure": "conservative", "hyper_reduction": 1e-6}
    plain, refined = both(states, t, problem.energy(), method="paper", **options)
    assert error(refined, states, t) < error(plain, states, t) / 2
    H = refined.reduced_energy(refined.simulate(states[:, 0], t))
    assert np.ptp(H) < 1e-11 * abs(H[0])


def public(data_dir, name):
    states, t = gpo.read_snapshots(data_dir / name)
    n = len(states)
    K = gpo.stiffness_matrix(n, (2 if name == "KdV.mat" else 10) / n, scheme="fourier") @ np.eye(n)
    if name == "KdV.mat":
        return states, t, gpo.Energy(0.0025 * K, -(u**3) / 6)
    energy = gpo.Energy(scipy.linalg.block_diag(K, K) / 2, -((u**2 + v**2) ** 2) / 4, (u, v))
    return np.vstack([states.real, states.imag]), t, energy


@pytest.mark.parametrize(
    ("name", "rank", "factor"), [("KdV.mat", 10, 5), ("KdV.mat", 20, 5), ("NLS.mat", 10, 1.2)]
)
def test_public_files_come_close_to_the_projection(data_dir, name, rank, factor):
    states, t, energy = public(data_dir, name)
    rom = gpo.fit(states, t, energy, rank=rank, structure="conservative", refine=True)
    projection = gpo.relative_error(states, rom.basis.decompress(rom.basis.compress(states)))
    assert error(rom, states, t) < factor * projection


def test_noisy_snapshots_give_the_clean_trajectory(data_dir):
    states, t, energy = public(data_dir, "KdV.mat")
    given = noisy(states, 1e-3)
    rom = gpo.fit(given, t, energy, rank=14, structure="conservative", refine=True)
    assert gpo.relative_error(states, rom.predict(given[:, 0], t)) < 2.5e-3
