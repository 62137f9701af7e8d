"""The operators that the library makes survive pickling, so models reach other processes."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
from systems import u, v

import gpo_helpers as gpo


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_a_model_with_a_fourier_matrix_predicts_the_same_after_pickling(boundary):
    K = gpo.stiffness_matrix((4, 3), 2.0, boundary, scheme="fourier")
    Y, t = np.random.default_rng(0).standard_normal((12, 9)).cumsum(axis=1), np.arange(9.0)
    model = gpo.fit(Y, t, gpo.Energy(K), rank=4, structure="conservative", check=False)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(copy.predict(Y[:, 0], t), model.predict(Y[:, 0], t), atol=1e-12)


def test_sums_and_stacks_of_operators_pickle():
    K, y = gpo.stiffness_matrix(8, 1.0, scheme="fourier"), np.arange(8.0)
    H = 2 * gpo.Energy(K) + gpo.Energy(K, u**2 * v**2, fields={u: K, v: sparse.eye_array(8)})
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(H)).gradient(y), H.gradient(y))
