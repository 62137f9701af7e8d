"""Small systems with known answers, and an AVF method that shares no code with the package."""

import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.optimize import root
from scipy.sparse.linalg import aslinearoperator

import gpo_helpers as gpo

u, v = sympy.symbols("u v")
STRUCTURES = ("conservative", "dissipative", "gradient_flow")
N = 6


def definite(n, rng):
    G = rng.standard_normal((n, n))
    return G @ G.T / n + np.eye(n) / 2


def operator(structure, rng, n=N):
    G = rng.standard_normal((n, n)) / np.sqrt(n)
    J, R = G - G.T, definite(n, rng) / 10
    return {"conservative": J, "dissipative": J - R, "gradient_flow": -R}[structure]


def energies(rng):
    """Each form of energy on N unknowns, with its value written out in NumPy."""
    A, B, w = definite(N, rng), rng.standard_normal((9, N)) / 2, rng.uniform(0.5, 1.5, 9)
    C, half = np.roll(B, 1, axis=0), N // 2

    def quadratic(y):
        return y @ A @ y / 2

    def cosh(y):
        return quadratic(y) + np.cosh(y).sum()

    def sinh(y):
        return A @ y + np.sinh(y)

    return {
        "dense": (gpo.Energy(A), quadratic),
        "operator": (gpo.Energy(aslinearoperator(A)), quadratic),
        "quadratic potential": (
            gpo.Energy(A, u**2 - u),
            lambda y: quadratic(y) + np.sum(y**2 - y),
        ),
        "cubic": (
            gpo.Energy(sparse.csr_array(A), -(u**3) / 30),
            lambda y: quadratic(y) - np.sum(y**3) / 30,
        ),
        "two fields": (
            gpo.Energy(A, (u**2 + v**2) ** 2 / 4 + u * v, fields=(u, v)),
            lambda y: (
                quadratic(y)
                + np.sum((y[:half] ** 2 + y[half:] ** 2) ** 2 / 4 + y[:half] * y[half:])
            ),
        ),
        "pendulum": (
            gpo.Energy(A, 1 - sympy.cos(u), fields=(u, v)),
            lambda y: quadratic(y) + np.sum(1 - np.cos(y[:half])),
        ),
        "springs": (
            gpo.Energy(A, u**6 / 6, fields={u: sparse.csr_array(B)}, weights=w),
            lambda y: quadratic(y) + w @ (B @ y) ** 6 / 6,
        ),
        "two maps": (
            gpo.Energy(A, sympy.sqrt(1 + u**2 + v**2), fields={u: B, v: aslinearoperator(C)}),
            lambda y: quadratic(y) + np.sum(np.sqrt(1 + (B @ y) ** 2 + (C @ y) ** 2)),
        ),
        "contact": (
            gpo.Energy(A, sympy.Max(u, 0) ** 2.5),
            lambda y: quadratic(y) + np.sum(np.maximum(y, 0) ** 2.5),
        ),
        "black box": (gpo.Energy.from_functions(cosh, sinh), cosh),
        "gradient alone": (gpo.Energy.from_functions(None, sinh), cosh),
    }


FORMS = tuple(energies(np.random.default_rng(0)))


def avf(D, gradient, state, t):
    """One step for each interval, by twelve Gauss nodes and SciPy's root finder."""
    s, w = np.polynomial.legendre.leggauss(12)
    states = [state]
    for h in np.diff(t):

        def residual(b, a=states[-1], h=h):
            return b - a - h * D @ gradient(a[:, None] + np.outer(b - a, (s + 1) / 2)) @ w / 2

        states.append(root(residual, states[-1], tol=1e-14).x)
    return np.array(states).T


def identity(n=N):
    """A basis that leaves a small system as it is."""
    return gpo.Basis(np.eye(n), np.ones(n), (n,))


def chain(potential, n=48):
    """A periodic chain u_tt = u_xx − f'(u): its operator, its energy and a smooth pulse."""
    x = np.arange(n) * 12 / n
    A = sparse.block_diag([gpo.stiffness_matrix(n, 12 / n), sparse.eye_array(n)])
    J = np.kron([[0, 1], [-1, 0]], np.eye(n))
    state = np.concatenate([np.exp(-((x - 6) ** 2) / 2), np.zeros(n)])
    return J, gpo.Energy(A, potential, fields=(u, v)), state


def solve(D, energy, state, t):
    return gpo.galerkin(D, energy, identity(len(D))).predict(state, t)
