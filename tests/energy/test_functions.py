"""A SymPy function gives the right value and derivatives, or is refused at once."""

import numpy as np
import pytest
import sympy
from sympy import Abs, Max, Min, Rational, log, sqrt
from systems import chain, solve, u, v

import gpo_helpers as gpo

RADIUS = sqrt(u**2 + v**2)
ZERO = np.zeros((2, 2))
STEP = Rational(1, 10**12)  # of differences in exact arithmetic


def exact(f, point, *along):
    """f, or its derivative along some axes by central differences, without SymPy's calculus."""
    if not along:
        return f.subs(dict(zip((u, v), point, strict=True))).evalf(60)
    shift = STEP * np.eye(2, dtype=int)[along[0]]
    return (exact(f, point + shift, *along[1:]) - exact(f, point - shift, *along[1:])) / (2 * STEP)


@pytest.mark.parametrize(
    ("f", "points"),
    [
        (Max(0, 1 - u**2) ** 2, [(0.5, 0), (2, 0)]),
        (Min(1, u**2), [(0.5, 0), (2, 0)]),
        (Max(0, RADIUS - 1) ** 2, [(0, 0), (0.5, 0.5), (1, 2)]),
        (Max(0, u - v) ** Rational(3, 2), [(-1, 0), (2, 1)]),
        (RADIUS**3, [(0, 0), (1, -2)]),
        (Abs(log(u)) ** 2 + Abs(sqrt(v) - 1) ** 3, [(0.5, 2), (2, 0.5)]),
        (log(10**20) * u**4 + v**2 / 3**50, [(0.5, 1)]),
        (sympy.sinc(u), [(0, 0), (1e-9, 0), (-2, 0)]),
        (sympy.factorial(u) + sympy.re(v) ** 2, [(-0.5, -1), (2, 1)]),
        (sympy.besselj(0, u) + sympy.erf(u * v), [(0, 0), (1, -1)]),
    ],
    ids=range(10),
)
def test_value_gradient_hessian_and_mean(f, points):
    H = gpo.Energy(ZERO, f, (u, v))
    for y in np.array(points, float):
        point, z = np.array([Rational(x) for x in y]), y + 0.01
        gradient = [float(exact(f, point, i)) for i in (0, 1)]
        hessian = [[float(exact(f, point, i, j)) for i in (0, 1)] for j in (0, 1)]
        assert H(y) == pytest.approx(float(exact(f, point)), rel=1e-12)
        np.testing.assert_allclose(H.gradient(y), gradient, rtol=1e-10, atol=1e-20)
        np.testing.assert_allclose(H.hessian(y), hessian, rtol=1e-10, atol=1e-10)
        assert H.mean_gradient(y, z) @ (z - y) == pytest.approx(H(z) - H(y), abs=1e-13)


@pytest.mark.parametrize(
    "f",
    [
        *(sympy.floor(u), sympy.Mod(u, 1), sympy.LambertW(u), sympy.elliptic_k(u)),
        *(sympy.zeta(u), sympy.DiracDelta(u), sympy.asin(2) * u, 10**400 * u**2),
    ],
    ids=range(8),
)
def test_what_cannot_be_computed_is_refused_at_once(f):
    with pytest.raises(ValueError, match=r"potential is .*from_functions"):
        gpo.Energy(ZERO, f)


def test_an_infinite_hessian_is_refused():
    with pytest.raises(ValueError, match="Hessian is not finite"):
        gpo.Energy(ZERO, sqrt(u)).hessian([0.0, 1.0])


@pytest.mark.parametrize("f", [Max(0, 1 - u**2) ** 2 / 8, Max(0, RADIUS - 0.5) ** 2], ids=range(2))
def test_a_potential_with_a_kink_is_fitted(f):
    D, H, start = chain(f, n=16)
    t = np.linspace(0, 2, 41)
    states = solve(D, H, start, t)
    rom = gpo.fit(states, t, H, rank=16, structure="conservative")
    np.testing.assert_allclose(H(states), H(start), rtol=1e-11)
    assert rom.report.training_error < 1e-2


def test_the_hessian_of_a_few_sensors_is_not_formed():
    B = np.random.default_rng(0).standard_normal((2, 100_000))
    hessian = gpo.Energy(None, u**2 / 2, {u: B}).hessian(B[0])
    np.testing.assert_allclose(hessian @ B[1], B.T @ (B @ B[1]), rtol=1e-9, atol=1e-6)
