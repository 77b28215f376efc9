"""CoordinatePrimalDual on the problems of its paper."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.preprocessing import normalize
from sklearn.svm import SVC

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from tests.data import libsvm

from .reference import svm_dual_value, svm_feasible, svm_primal

pytestmark = [pytest.mark.slow, pytest.mark.optimized]
KEY = jax.random.key(0)


def svm_dual(samples, labels, C, intercept=True):
    """The dual of min |w|^2 / 2 + C sum of hinges, whose multiplier is the intercept."""
    f = fn.LeastSquares(samples.T @ scipy.sparse.diags_array(labels), 0) + fn.Linear(-1)
    return rp.Problem(f, fn.Box(0, C), *((fn.Point(0), labels[None]) if intercept else ()))


def minimizer(objective, x):
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


@pytest.mark.exhaustive
def test_svm_agrees_with_scikit_learn_on_heart_scale():
    samples, labels = libsvm("heart_scale")
    peer = SVC(kernel="linear", C=1, tol=1e-9).fit(samples.toarray(), labels)
    solution = rp.solve(svm_dual(samples, labels, 1.0), rp.CoordinatePrimalDual(), key=KEY)
    np.testing.assert_allclose(samples.T @ (labels * solution.x), peer.coef_[0], atol=1e-4)
    np.testing.assert_allclose(solution.u, peer.intercept_, atol=1e-4)


def relative_gap_within(passes, samples, labels, C):
    stepper = rp.CoordinatePrimalDual().bind(svm_dual(samples, labels, C))
    state = stepper.init()
    for key in jax.random.split(KEY, passes // 20):
        state = stepper.advance(state, key, 20 * len(labels))
        x = np.asarray(state.x)
        # Any feasible point gives a bound. It is tightest if entries at a bound stay there.
        feasible = svm_feasible(labels, C, x, np.where((x > 0) & (x < C), 1, 1e-6))
        gap = 1 - svm_dual_value(samples, labels, feasible) / svm_primal(samples, labels, C, x)
        if gap <= 1e-4:
            break
    return gap


@pytest.mark.exhaustive
def test_svm_on_a9a():
    samples, labels = libsvm("a9a")
    # Centering changes only the intercept. Without it, the one-hot features add up to a constant,
    # which the intercept takes thousands of passes to replace.
    samples = samples.toarray() - np.asarray(samples.mean(0))
    assert 0 <= relative_gap_within(1000, samples, labels, C=1.0) <= 1e-4


@pytest.mark.exhaustive
def test_svm_on_news20():
    samples, classes = libsvm("news20")
    labels = np.where(classes > 10, 1.0, -1.0)
    # The file holds word counts. Rows of unit norm are the usual form of text, as in RCV1.
    assert 0 <= relative_gap_within(500, normalize(samples), labels, C=1.0) <= 1e-4


def test_long_steps_beat_short_ones_and_sdca_on_an_svm():
    n, random = 300, np.random.default_rng(0)
    samples = normalize(scipy.sparse.random_array((n, 200), density=0.1, rng=random, format="csr"))
    labels = np.where(np.arange(n) < n // 4, 1.0, -1.0)
    # Losses weighted by 1/n beside a ridge of 1/(4n) are this problem times the ridge.
    ridge, C = 1 / (4 * n), 4.0

    def gap(solver, intercept=True):
        stepper = solver.bind(svm_dual(samples, labels, C, intercept))
        x = stepper.advance(stepper.init(), KEY, 100 * n).x
        x = svm_feasible(labels, C, np.asarray(x))
        return ridge * (svm_primal(samples, labels, C, x) - svm_dual_value(samples, labels, x))

    tau = rp.CoordinatePrimalDual().bind(svm_dual(samples, labels, C)).tau
    np.testing.assert_allclose(tau, 1 / n)
    short = 0.95 / (np.linalg.norm(samples.toarray(), 2) ** 2 / 2 + 1)
    gaps = [
        gap(rp.CoordinatePrimalDual()),
        gap(rp.CoordinatePrimalDual(1)),
        gap(rp.CoordinatePrimalDual(gamma=short, tau=1 / n)),
        gap(rp.CoordinatePrimalDual(gamma=1.0, check_steps=False), intercept=False),
        gap(rp.CoordinatePrimalDual(tau=0.1 / n)),
    ]
    assert np.abs(np.log10(gaps) - np.log10([3e-4, 6e-4, 1e-2, 1.2e-2, 4e-3])).max() < 1
    assert 3 * max(gaps[:2]) < min(gaps[2:])


@pytest.mark.exhaustive
def test_total_variation_and_l1_regression_in_three_dimensions():
    shape, random = (4, 5, 3), np.random.default_rng(0)
    A, volume = random.normal(size=(30, 60)) / 5, np.zeros(shape)
    volume[1:3, 1:4] = 1
    b = A @ volume.ravel() + 0.05 * random.normal(size=30)
    K = op.Gradient(shape) @ op.Select(np.arange(60).reshape(shape), 60)
    problem = rp.Problem(fn.LeastSquares(A, b), fn.L1Norm(0.09), fn.L21Norm(0.05), K)
    solution = rp.solve(problem, rp.CoordinatePrimalDual(), key=KEY)

    x, basis = cp.Variable(60), np.eye(60).reshape(*shape, 60)
    differences = [np.diff(basis, axis=k, append=basis.take([-1], k)) for k in range(3)]
    variation = cp.sum(cp.norm(cp.vstack([D.reshape(60, 60) @ x for D in differences]), axis=0))
    objective = cp.sum_squares(A @ x - b) / 2 + 0.09 * cp.norm1(x) + 0.05 * variation
    np.testing.assert_allclose(solution.x, minimizer(objective, x), atol=1e-4)
    assert solution.objective == pytest.approx(objective.value, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("algorithm", "flat"), [(2, False), (3, True)])
def test_overlapping_group_lasso(algorithm, flat):
    random = np.random.default_rng(0)
    groups = [range(5), range(3, 10), range(8, 11), range(10, 18), range(16, 20)]
    A = random.normal(size=(30, 20))
    b = A[:, :3].sum(1) + 0.3 * random.normal(size=30)
    K = op.SelectGroups(groups, 20, flat=flat)
    h = fn.GroupNorm(K.partition, 4) if flat else fn.L21Norm(4, axis=1)
    problem = rp.Problem(fn.LeastSquares(A, b), h=h, K=K)
    solution = rp.solve(problem, rp.CoordinatePrimalDual(algorithm), key=KEY)

    x = cp.Variable(20)
    penalty = sum(cp.norm(x[list(group)]) for group in groups)
    expected = minimizer(cp.sum_squares(A @ x - b) / 2 + 4 * penalty, x)
    assert 0 < np.sum(np.abs(expected) < 1e-6) < 20
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
