import numpy as np
import pytest
import scipy.sparse as sparse
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import circulant
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from systems import FORMS, N, energies, u, v

import gpo_helpers as gpo

seeds = st.integers(0, 2**32 - 1)


def differences(function, y, h=1e-6):
    return np.array([(function(y + e) - function(y - e)) / (2 * h) for e in h * np.eye(len(y))])


@pytest.mark.parametrize("form", FORMS)
def test_value_and_derivatives_match_numpy(form):
    rng = np.random.default_rng(1)
    H, value = energies(rng)[form]
    Y = rng.standard_normal((N, 3))
    if H.has_value:
        np.testing.assert_allclose(H(Y), [value(y) for y in Y.T], rtol=1e-13)
    for y, gradient in zip(Y.T, H.gradient(Y).T, strict=True):
        np.testing.assert_allclose(gradient, differences(value, y), rtol=1e-6, atol=1e-7)
        hessian = H.hessian(y) @ np.eye(N)
        np.testing.assert_allclose(hessian, differences(H.gradient, y), rtol=1e-6, atol=1e-7)


@given(seeds, st.sampled_from(FORMS), st.sampled_from([1e-9, 1e-4, 0.1, 1.0]))
def test_mean_gradient_obeys_the_chain_rule(seed, form, length):
    rng = np.random.default_rng(seed)
    H, value = energies(rng)[form]
    a, step = rng.standard_normal((2, N))
    b = a + length * step
    size = 1 + abs(value(a)) + abs(value(b))
    assert abs(H.mean_gradient(a, b) @ (b - a) - (value(b) - value(a))) < 1e-14 * size


@pytest.mark.parametrize("form", [form for form in FORMS if form != "contact"])
@pytest.mark.parametrize("length", [1e-13, 1e-7, 0.05])
def test_mean_gradient_is_the_integral_on_short_segments_too(form, length):
    rng = np.random.default_rng(2)
    H, _ = energies(rng)[form]
    a, step = rng.standard_normal((2, N))
    exact = quad_vec(lambda s: H.gradient(a + s * length * step), 0, 1, epsrel=1e-14)[0]
    np.testing.assert_allclose(H.mean_gradient(a, a + length * step), exact, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_restriction_is_composition(form):
    rng = np.random.default_rng(3)
    H, value = energies(rng)[form]
    modes, center, x = rng.standard_normal((N, 3)), rng.standard_normal(N), rng.standard_normal(3)
    reduced, y = H.restrict(modes, center), center + modes @ x
    np.testing.assert_allclose(reduced.gradient(x), modes.T @ H.gradient(y), rtol=1e-11)
    assert not H.has_value or reduced(x) == pytest.approx(value(y), rel=1e-12)


def test_float_exponents_and_odd_symbol_names():
    name = sympy.Symbol("not a name")
    H = gpo.Energy(np.zeros((2, 2)), name**4.0 / 3 + 0.1 * name)
    assert H.potential.density.degree == 4
    assert H.gradient([0.0, -1.0]) == pytest.approx([0.1, 0.1 - 4 / 3], rel=1e-15)


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_an_operator_written_for_flat_vectors_with_imaginary_noise(part):
    symbol, Y = np.fft.fftfreq(8) ** 2, np.random.default_rng(0).standard_normal((8, 3))
    A = LinearOperator((8, 8), lambda y: part(np.fft.ifft(symbol * np.fft.fft(y))))
    gradient = gpo.Energy(A).gradient(Y)
    assert gradient.dtype == float
    np.testing.assert_allclose(gradient, circulant(np.fft.ifft(symbol).real) @ Y, atol=1e-15)


def test_energy_keeps_its_own_matrix():
    A = np.eye(2)
    H = gpo.Energy(A)
    A *= 2
    assert H([1, 1]) == 1


EYE, UPPER = np.eye(4), np.triu(np.ones((4, 4)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gpo.Energy(UPPER), "not symmetric"),
        (lambda: gpo.Energy(sparse.csr_array(UPPER)), "not symmetric"),
        (lambda: gpo.Energy(aslinearoperator(UPPER)), "not symmetric"),
        (lambda: gpo.Energy(np.ones((4, 3))), "square"),
        (lambda: gpo.Energy(np.ones(4)), "must be a matrix"),
        (lambda: gpo.Energy(EYE * np.nan), r"NaN at index \[0, 0\]"),
        (lambda: gpo.Energy(EYE, "u**4"), "SymPy expression"),
        (lambda: gpo.Energy(EYE, v * u**4), r"symbols \[u, v\]"),
        (lambda: gpo.Energy(EYE, v * u**4, fields=(u,)), r"stray symbols \[v\]"),
        (lambda: gpo.Energy(EYE, sympy.Function("f")(u)), "stray"),
        (lambda: gpo.Energy(EYE, sympy.I * u**3), "must be real"),
        (lambda: gpo.Energy(np.eye(3), u * v, fields=(u, v)), "equal parts"),
        (lambda: gpo.Energy(EYE, u**4, fields={u: np.eye(3)}), r"\(points, 4\)"),
        (lambda: gpo.Energy(EYE, u**4, weights=[1, 2]), "weights has 2"),
        (lambda: gpo.Energy(EYE)(np.ones((7, 4))), "Transpose"),
        (lambda: gpo.Energy(EYE, sympy.log(u))(-np.ones(4)), "outside its domain"),
        (lambda: gpo.Energy.from_functions(None, np.sin)(np.ones(4)), "no value function"),
        (lambda: gpo.Energy.from_functions(None, np.sum).gradient(np.ones(4)), "must return 4"),
    ],
)
def test_bad_energies_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
