"""RandProx reaches the optimum that CVXPY or scikit-learn finds, on real data."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from tests.data import libsvm

pytestmark = pytest.mark.optimized

KEY = jax.random.key(0)


def breast_cancer():
    A, classes = load_breast_cancer(return_X_y=True)
    return scale(A), 2.0 * classes - 1


def a9a():
    A, labels = libsvm("a9a")
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, labels


CLASSIFICATION = [breast_cancer, pytest.param(a9a, marks=pytest.mark.slow)]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lasso_on_diabetes(dtype):
    A, b = load_diabetes(return_X_y=True)
    peer = Lasso(50 / len(A), fit_intercept=False, tol=1e-12).fit(A, b).coef_
    problem = rp.Problem(fn.LeastSquares(A.astype(dtype), b.astype(dtype)), fn.L1Norm(50))
    x = rp.solve(problem, rp.PDDY()).x
    np.testing.assert_allclose(x, peer, atol=1e-3 * abs(peer).max())
    assert ((x == 0) == (peer == 0)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("load", CLASSIFICATION)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logistic_regression_by_sampled_rows(load, dtype):
    A, labels = load()

    def objective(w):
        return np.logaddexp(0, -labels * (A @ w)).sum() + w @ w / 2

    peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(
        A, labels
    )
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Logistic(labels.astype(dtype)), K=A.astype(dtype))
    x = np.asarray(rp.solve(problem, rp.RandProxMinibatch(1), key=KEY).x, float)
    assert objective(x) == pytest.approx(objective(peer.coef_[0]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "randomizer"),
    [
        # These rows differ widely in length, which calls for a step for each.
        (breast_cancer, rp.randomizers.Importance()),
        pytest.param(a9a, rp.randomizers.Minibatch(1), marks=pytest.mark.exhaustive),
    ],
    ids=["breast cancer", "a9a"],
)
def test_svm_by_sampled_rows(load, randomizer):
    A, labels = load()

    def objective(w):
        return np.maximum(1 - labels * (A @ w), 0).sum() + w @ w / 2

    peer = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-6, max_iter=10**6, random_state=0)
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Hinge(labels), K=A)
    solution = rp.solve(problem, rp.RandProx(randomizer), key=KEY, rtol=1e-4)
    optimum = objective(peer.fit(A, labels).coef_[0])
    assert objective(np.asarray(solution.x)) == pytest.approx(optimum, rel=1e-4)
    assert solution.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver", [rp.PDDY(), rp.RandProx(rp.randomizers.Bernoulli(0.1))], ids=["PDDY", "Bernoulli"]
)
def test_fused_lasso_on_mushrooms(solver):
    A, classes = libsvm("mushrooms")
    b, w = 2 * classes - 3, cp.Variable(A.shape[1])
    loss = cp.quad_form(w, cp.psd_wrap((A.T @ A).toarray())) / 2 - (A.T @ b) @ w + b @ b / 2
    peer = cp.Problem(cp.Minimize(loss + 10 * cp.norm1(w) + 10 * cp.norm1(cp.diff(w))))
    optimum = peer.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-12)
    problem = rp.Problem(fn.LeastSquares(A, b), fn.L1Norm(10), fn.L1Norm(10), op.Difference(w.size))
    x = np.asarray(rp.solve(problem, solver, key=KEY).x)
    found = np.sum((A @ x - b) ** 2) / 2 + 10 * abs(x).sum() + 10 * abs(np.diff(x)).sum()
    assert found == pytest.approx(optimum, rel=1e-6)
