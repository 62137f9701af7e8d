"""Mechanical systems and their snapshots, from SciPy's solvers and no code of the package."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import sympy
from scipy.integrate import solve_ivp

import gpo_helpers as gpo

u, v = sympy.symbols("u v")


def canonical(n):
    return np.kron([[0.0, 1], [-1, 0]], np.eye(n))


def exact(rhs, start, t, **options):
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13} | options
    return solve_ivp(rhs, t[[0, -1]], start, t_eval=t, **options).y


def springs(t):
    """Four unit masses between two walls: the states at t, and the energy."""
    K = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    A, start = scipy.linalg.block_diag(K, np.eye(4)), np.array([1, 0, 0.3, 0, 0, 0, 0, 0])
    values, vectors = np.linalg.eig(canonical(4) @ A)
    amplitudes = np.linalg.solve(vectors, start)[:, None] * np.exp(np.outer(values, t))
    return (vectors @ amplitudes).real, gpo.Energy(A)


def stiffening(t, n=3):
    """Masses on springs with a cubic force, pulled aside: the states at t, and the energy."""
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    start = np.append(np.linspace(0.8, -0.3, n), np.zeros(n))
    states = exact(lambda _, y: np.append(y[n:], -K @ y[:n] - y[:n] ** 3), start, t)
    return states, gpo.Energy(scipy.linalg.block_diag(K, np.eye(n)), u**4 / 4, (u, v))


def damped_chain(n=100):
    """D, B and A of the chain of Geng, Ju, Kramer and Wang (2025), pushed at its free end."""
    K = 4 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    K[0, 0] = 4
    D = canonical(n) - np.diag(np.repeat([0.0, 1], n))
    return D, np.eye(2 * n)[:, [n]], scipy.linalg.block_diag(K, np.eye(n) / 4)


def midpoint(M, B, force, t):
    """y' = M y + B force(t) from rest, by the midpoint rule on even times."""
    h, one = t[1] - t[0], np.eye(len(M))
    step, push = np.hsplit(
        np.linalg.solve(one - h / 2 * M, np.hstack([one + h / 2 * M, h * B])), [len(M)]
    )
    states = np.zeros((t.size, len(M)))
    for j, time in enumerate(t[:-1]):
        states[j + 1] = step @ states[j] + push @ np.atleast_1d(force(time + h / 2))
    return states.T


def toda(force, t, n=40):
    """A damped Toda lattice, pushed at one end: the states from rest, and the energy."""
    stretch = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n, n)).tocsr()

    def rhs(time, y):
        pull = -stretch.T @ np.expm1(stretch @ y[:n]) - 0.3 * y[n:]
        pull[0] += force(time)
        return np.append(y[n:], pull)

    kinetic = sparse.diags_array(np.repeat([0.0, 1], n))
    energy = gpo.Energy(kinetic, sympy.exp(u) - u, {u: sparse.hstack([stretch, 0 * stretch])})
    return exact(rhs, np.zeros(2 * n), t, rtol=1e-9, atol=1e-11), energy


def heated_rod(ends, t, n=60):
    """u_t = 0.1 u_xx − u³ with both boundary values driven: states, outputs and the energy.

    The outputs are the fluxes through the ends, whose products with the values are the power.
    """
    k = 0.1 * (n + 1) ** 2
    K, B = k * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)), k * np.eye(n)[:, [0, -1]]
    states = exact(
        lambda time, y: -K @ y - y**3 + B @ ends(time),
        np.zeros(n),
        t,
        method="LSODA",
        jac=lambda _, y: -K - np.diag(3 * y**2),
        rtol=1e-10,
    )
    energy = gpo.Energy(K, u**4 / 4)
    rates = -energy.gradient(states) + B @ np.transpose([ends(time) for time in t])
    return states, B.T @ rates, energy


def damped_wave(damping, speed, t, n=128):
    """u_tt = speed · u_xx − u³ − damping · u_t on [−10, 10), from a bump at rest."""
    x = np.linspace(-10, 10, n, endpoint=False)

    def rhs(_, y):
        curvature = (np.roll(y[:n], 1) - 2 * y[:n] + np.roll(y[:n], -1)) * (n / 20) ** 2
        return np.append(y[n:], speed * curvature - y[:n] ** 3 - damping * y[n:])

    return exact(rhs, np.append(1.5 * np.exp(-(x**2) / 2), 0 * x), t, rtol=1e-10)


def wave_energy(speed, n=128):
    """That wave's H, for a speed that may be a symbol."""
    K, one = gpo.stiffness_matrix(n, 20 / n), sparse.eye_array(n)
    rest = gpo.Energy(sparse.block_diag([0 * one, one]), u**4 / 4, (u, v))
    return speed * gpo.Energy(sparse.block_diag([K, 0 * one])) + rest
