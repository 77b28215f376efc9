"""The methods that Auto chooses for linear classifiers."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import models
from randprox_jax._core.orders import shuffled_cycles
from randprox_jax._optimality._line_search import line_search
from randprox_jax.auto import _rules
from randprox_jax.operators._linalg._gram import gram
from randprox_jax.solvers._engines._dual_ascent import dual_ascent

KEY = jax.random.key(0)
slow = pytest.mark.slow


def samples(rows, columns, density):
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((rows, columns), density=density, rng=0).tocsr()
    return A, np.sign(A @ random.normal(size=columns) + 0.3 * random.normal(size=rows) + 0.4)


NARROW, WIDE = samples(200, 12, 0.2), samples(60, 300, 0.03)


def svm_by_cvxpy(A, labels, l2):
    w, intercept = cp.Variable(A.shape[1]), cp.Variable()
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, A @ w + intercept)))
    cp.Problem(cp.Minimize(loss + l2 * cp.sum_squares(w) / 2)).solve(cp.CLARABEL)
    return np.append(w.value, intercept.value)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("data", "method"),
    [(NARROW, "interior point"), pytest.param(WIDE, "dual coordinate", marks=slow)],
)
def test_an_svm_with_an_intercept_matches_cvxpy(data, method):
    for l2 in (1.0, 0.01):
        solution = rp.solve(models.svm(*data, l2, intercept=True), key=KEY)
        assert solution.method.startswith(method)
        assert solution.stats.steps < 1000
        np.testing.assert_allclose(solution.x, svm_by_cvxpy(*data, l2), atol=2e-4)


@slow
def test_newton_steps_that_share_products_follow_those_that_do_not():
    data = samples(5000, 100, 0.05)
    stepper = rp.Auto().bind(models.svm(*data, 1.0, intercept=True))
    assert stepper.method_name == "semismooth Newton"
    step, state = eqx.filter_jit(lambda own, state: own.step(state, KEY)), stepper.init()
    for _ in range(12):
        state = step(stepper, state)
    together = stepper.advance(stepper.init(), KEY, jnp.int32(12))
    np.testing.assert_allclose(together.x, state.x, rtol=1e-7, atol=1e-9)
    end = stepper.advance(together, KEY, jnp.int32(100))
    np.testing.assert_allclose(end.x, svm_by_cvxpy(*data, 1.0), atol=2e-4)


@slow
def test_newton_gives_exact_zeros_on_columns_of_unlike_scales():
    A, labels = NARROW[0].toarray() * np.geomspace(1e-3, 1e3, 12), NARROW[1]
    solution = rp.solve(models.logistic_regression(A, labels, l1=0.5), max_steps=100)
    x = np.array(solution.x)
    pull = A.T @ (labels / (1 + np.exp(labels * (A @ x))))
    assert 0 < np.count_nonzero(x) < len(x)
    assert np.all(abs(pull[x == 0]) <= 0.5)
    np.testing.assert_allclose(pull[x != 0], 0.5 * np.sign(x[x != 0]), atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("adjoint", [rp.ImplicitAdjoint(), rp.UnrolledAdjoint()])
def test_a_batch_of_newton_solves_has_the_right_derivatives(adjoint):
    (A, labels), ridges = NARROW, np.array([0.1, 3.0])

    def total(l2):
        problem = models.logistic_regression(A, labels, l2)
        x = rp.solve(problem, adjoint=adjoint, max_steps=20).x
        return x.sum(), x

    slopes, answers = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(ridges)
    rows = labels[:, None] * A.toarray()
    for l2, slope, x in zip(ridges, slopes, np.array(answers), strict=True):
        errors = 1 / (1 + np.exp(rows @ x))
        np.testing.assert_allclose(errors @ rows, l2 * x, atol=1e-6)
        hessian = (rows.T * (errors * (1 - errors))) @ rows + l2 * np.eye(len(x))
        np.testing.assert_allclose(slope, -np.linalg.solve(hessian, x).sum(), rtol=1e-5)


@pytest.mark.exhaustive
def test_only_the_members_that_need_the_fallback_set_it_up(monkeypatch):
    monkeypatch.setattr(_rules, "_PASSES_BEFORE_DIAGONAL", 20)
    (A, labels), ridges = WIDE, np.array([1e3, 1e-3])
    monkeypatch.setattr("randprox_jax._optimality._costs._MOST_UNKNOWNS", 100)
    batch = jax.vmap(lambda l2: rp.solve(models.logistic_regression(A, labels, l2), key=KEY))(
        ridges
    )
    assert list(batch.state.second.is_ready) == [False, True]
    for l2, x in zip(ridges, np.array(batch.x), strict=True):
        pull = A.T @ (labels / (1 + np.exp(labels * (A @ x))))
        np.testing.assert_allclose(pull, l2 * x, atol=1e-5 * abs(pull).max())


def test_a_first_pass_of_ascent_is_the_textbook_method():
    A, labels, l2 = WIDE[0].toarray()[:20], WIDE[1][:20], 0.7
    stepper = dual_ascent(models.svm(A, labels, l2))
    state = eqx.filter_jit(lambda own: own.advance(own.init(), KEY, 1))(stepper)
    x, pulls = np.zeros(A.shape[1]), np.zeros(len(A))
    for i in np.array(shuffled_cycles(stepper.draw(jax.random.fold_in(KEY, 0)), jnp.int32(20), 20)):
        pulls[i] = np.clip(l2 * (1 - labels[i] * A[i] @ x) / (A[i] @ A[i]), 0, 1)
        x += pulls[i] * labels[i] * A[i] / l2
    np.testing.assert_allclose(state.x, x, atol=1e-12)
    np.testing.assert_allclose(state.u, -labels * pulls, atol=1e-12)


@pytest.mark.parametrize("density", [0.1, 0.5])
def test_weighted_gram_matrices(density):
    A = samples(1500, 12, density)[0]
    weights = np.maximum(np.random.default_rng(0).normal(size=1500) + 1, 0)
    found = jax.jit(gram)(rp.operators.as_operator(A), weights)
    np.testing.assert_allclose(found, (A.toarray().T * weights) @ A.toarray(), rtol=1e-12)


@pytest.mark.parametrize("lengths", [(1,), (0, 1, 2, 3, 0, 4, 5), (7, 0, 1, 6, 1, 0)])
def test_gram_matrices_of_rows_of_any_length(lengths):
    random, A = np.random.default_rng(0), np.zeros((len(lengths), 16))
    for row, length in zip(A, lengths, strict=True):
        row[random.choice(16, length, replace=False)] = random.normal(size=length)
    weights = random.uniform(1, 2, len(A))
    found = jax.jit(gram)(rp.operators.as_operator(scipy.sparse.csr_array(A)), weights)
    np.testing.assert_allclose(found, (A.T * weights) @ A, rtol=1e-12)


def test_each_cycle_is_a_new_permutation():
    shuffle = jax.jit(lambda count: shuffled_cycles(jnp.uint32(5), count, 600))
    for count in (1, 2, 3, 64, 65, 300):
        cycles = np.array(shuffle(jnp.int32(count)))[: 600 // count * count].reshape(-1, count)
        assert np.all(np.sort(cycles) == np.arange(count))
        assert count < 64 or len(np.unique(cycles, axis=0)) == len(cycles)


@pytest.mark.parametrize(
    ("shape", "dtype", "has_key", "method"),
    [
        ((5000, 100), np.float64, False, "semismooth Newton"),
        ((5000, 100), np.float64, True, "semismooth Newton"),
        ((5000, 600), np.float64, True, "dual coordinate ascent, then semismooth"),
        ((5000, 100), np.float32, False, "interior point"),
        ((50, 2000), np.float64, False, "restarted"),
    ],
)
def test_the_choice_follows_from_shapes(shape, dtype, has_key, method):
    def bind(A, labels):
        return rp.Auto().given_key(has_key).bind(models.svm(A, labels, 1.0))

    likes = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct(shape[:1], dtype)
    assert jax.eval_shape(bind, *likes).method_name.startswith(method)


@pytest.mark.parametrize("error", [1e-16, 0.0, -1e-16])
def test_a_line_search_finds_a_minimum_where_the_slope_is_only_rounding(error):
    minimum = 0.01

    def slope(t):
        exact = t - minimum
        return exact + jax.lax.stop_gradient(jnp.where(abs(exact) < 1e-9, error - exact, 0))

    t, _ = line_search(slope, jnp.asarray(-minimum), jnp.asarray(0.0))
    assert t == pytest.approx(minimum, rel=0.1)


def test_newton_ends_on_separable_classes_without_a_ridge():
    A = np.random.default_rng(0).normal(size=(30, 6))
    problem = models.svm(A, np.sign(A[:, 0]), 0.0, intercept=True)
    assert rp.solve(problem, max_steps=200).objective < 1e-9


def tall_data(spread, dtype):
    """Columns in raw units, the last of which differs from the first by this share."""
    random = np.random.default_rng(0)
    B = random.normal(size=(5000, 8))
    labels = np.sign(B @ random.normal(size=8) + random.logistic(size=len(B)))
    A = np.column_stack([B[:, :-1], B[:, 0] + spread * B[:, -1]]) * np.geomspace(1e-2, 1e3, 8)
    return A.astype(dtype), labels.astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "spreads", "accuracy"),
    [
        (np.float64, (1, 1e-3, 1e-6, 1e-8), 1e-6),
        pytest.param(np.float32, (1, 1e-1, 1e-2, 1e-3), 1e-3, marks=pytest.mark.exhaustive),
    ],
)
def test_newton_on_many_rows_finds_what_only_a_weak_direction_explains(dtype, spreads, accuracy):
    for spread in spreads:
        A, labels = tall_data(spread, dtype)
        solution = rp.solve(rp.models.logistic_regression(A, labels))
        rows = labels[:, None] * A.astype(float)
        basis, best = np.linalg.qr(rows)[0], np.zeros(8)
        for _ in range(20):
            errors = 1 / (1 + np.exp(basis @ best))
            best += np.linalg.solve(basis.T * (errors * (1 - errors)) @ basis, errors @ basis)
        found, least = (np.logaddexp(0, -z).sum() for z in (rows @ solution.x, basis @ best))
        assert found == pytest.approx(least, rel=accuracy)


@pytest.mark.slow
def test_an_svm_on_many_rows_keeps_its_estimate_however_faint_the_ridge():
    for spread, l2, rtol in ((1, 1.0, 1e-2), (1e-3, 1e-3, 1e-7), (1e-6, 1e-8, 1e-7)):
        A, labels = tall_data(spread, np.float64)
        solution, x = rp.solve(rp.models.svm(A, labels, l2), rtol=rtol), cp.Variable(8)
        scaled = x / np.linalg.norm(A, axis=0)
        loss = cp.sum(cp.pos(1 - (labels[:, None] * A) @ scaled))
        least = cp.Problem(cp.Minimize(loss + l2 * cp.sum_squares(scaled) / 2)).solve(cp.CLARABEL)
        assert solution.objective - least <= 2 * solution.stats.error_estimate + 1e-7 * least
        assert solution.stats.error_estimate <= 10 * rtol * least
