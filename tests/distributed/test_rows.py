"""Rows of K and terms of f on four devices, of which none may ever hold them all."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_less

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.distributed.clients import scikit_learn
from tests.distributed.devices import on_four_devices
from tests.distributed.programs import CompiledSolve

pytestmark = pytest.mark.slow

random = np.random.default_rng(0)
DENSE = random.normal(size=(2400, 20))
SPARSE = scipy.sparse.random_array((2400, 2100), density=0.02, format="csr", rng=random)
TARGETS = DENSE[:, 0] + random.normal(size=2400)
LABELS = np.sign(TARGETS)


def shard(*arrays):
    return rp.distributed.shard(arrays, rp.distributed.mesh())


@on_four_devices
def test_the_default_solver_on_rows_of_k():
    # Plain `jax.make_mesh` gives explicit axes.
    by_row = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    A, labels = jax.device_put((DENSE, LABELS), by_row)
    compiled = CompiledSolve(rp.models.logistic_regression(A, labels, l2=5.0))
    assert_allclose(compiled.solution.x, scikit_learn(DENSE, LABELS, 5.0), atol=1e-6)
    assert_array_less(compiled.largest_array, DENSE.size / 2)


@on_four_devices
def test_the_default_solver_on_sparse_rows():
    from sklearn.linear_model import Lasso

    compiled = CompiledSolve(rp.models.lasso(*shard(SPARSE, TARGETS), 8.0))
    expected = Lasso(8.0 / 2400, fit_intercept=False, tol=1e-12).fit(SPARSE, TARGETS).coef_
    assert np.count_nonzero(expected) > 50
    assert_allclose(compiled.solution.x, expected, atol=1e-5)
    # The places of the nonzeros are held in pairs.
    assert_array_less(compiled.largest_array, 0.6 * SPARSE.nnz)


@on_four_devices
def test_a_sparse_operator_is_its_matrix():
    matrix = scipy.sparse.coo_array(([1, 2j, 3, 4], ([0, 0, 0, 7], [2, 2, 1, 0])), shape=(8, 3))
    (K,), dense = shard(matrix), matrix.toarray()
    x, u = random.normal(size=(3, 2)), random.normal(size=(8, 2))
    ours = jax.jit(lambda K: (K(x), K.adjoint(u), K.squared_row_norms(x)))(K)
    expected = dense @ x, dense.conj().T @ u, np.sum(abs(dense) ** 2, 1)
    jax.tree.map(assert_allclose, ours, expected)


@on_four_devices
def test_sampled_terms_of_f():
    def loss(x, example):
        return (example[0] @ x - example[1]) ** 2 / 2

    A, b, norms = shard(DENSE, TARGETS, np.sum(DENSE**2, 1))
    solver = rp.PDDY(gradient=rp.gradients.SGD(1))
    sharded = CompiledSolve(
        rp.Problem(fn.FiniteSum(loss, (A, b), norms), like=20), solver, max_steps=50
    )
    whole = rp.Problem(fn.FiniteSum(loss, (DENSE, TARGETS), np.asarray(norms)), like=20)
    assert_allclose(sharded.solution.x, CompiledSolve(whole, solver, max_steps=50).solution.x)
    assert_array_less(sharded.largest_array, DENSE.size / 2)


@on_four_devices
def test_rows_must_divide_evenly():
    for uneven in (DENSE[:7], SPARSE[:7], 1.0):
        with pytest.raises(ValueError, match="cannot be split evenly over the 4 devices"):
            shard(uneven)
