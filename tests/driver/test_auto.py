"""`Auto` on the known problems, under transformations, and on what it has to find out itself."""

import chex
import cvxpy as cp
import jax
import jax.experimental.sparse
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import randprox_jax as rp
from randprox_jax import Auto, functions as fn, models, operators as op
from randprox_jax.problem._curvature import curvatures
from randprox_jax.solvers import Named, Then, deterministic_method
from randprox_jax.solvers._tuning._scaling import equilibrate
from tests.problems import PROBLEMS, A, B

KEY = jax.random.key(0)
FACTORED, DIAGONAL = Auto(factorize=True), Auto(factorize=False)
both_metrics = pytest.mark.parametrize("solver", [FACTORED, DIAGONAL], ids=["full", "diagonal"])
slow = pytest.mark.slow


def regression(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, columns))
    return matrix, matrix @ random.normal(size=columns) + random.normal(size=rows)


@pytest.mark.exhaustive
@both_metrics
@pytest.mark.parametrize("name", PROBLEMS)
def test_known_problems(name, solver):
    solution = rp.solve(PROBLEMS[name].build(B), solver)
    np.testing.assert_allclose(solution.x, PROBLEMS[name].answer(), atol=1e-5)


@pytest.mark.slow
@both_metrics
def test_a_batch_is_traced_once_and_each_member_runs_as_if_alone(solver):
    known = PROBLEMS["fused lasso"]

    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve_all(targets):
        return jax.vmap(lambda b: rp.solve(known.build(b), solver, throw=False))(targets)

    chex.clear_trace_counter()
    first = solve_all(np.stack([B, 100 * B[::-1], np.nan * B]))
    second = solve_all(np.stack([B, B / 100, B + 1]))
    assert list(first.result) == [rp.Result.converged] * 2 + [rp.Result.nonfinite]
    np.testing.assert_allclose(first.x[0], known.answer(), atol=1e-6)
    np.testing.assert_allclose(second.x[2], known.answer(B + 1), atol=1e-6)
    np.testing.assert_array_equal(first.x[0], second.x[0])
    assert first.stats.steps[0] == second.stats.steps[0]


@slow
@pytest.mark.parametrize("factorize", [True, False])
def test_advance_is_apply(factorize):
    stepper = deterministic_method(PROBLEMS["fused lasso"].build(B), factorize)
    state, step = stepper.init(), jax.jit(stepper.step)
    for _ in range(25):
        state = step(state, KEY)
    assert state.cycle.number > 1
    advanced = stepper.advance(stepper.init(), KEY, 25)
    chex.assert_trees_all_close(advanced.point, state.point, atol=1e-10)


def test_the_diagonal_metric_is_accelerated_and_blind_to_scale():
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(40, 40)))[0]
    matrix, x = np.geomspace(1, 1e-3, 40)[:, None] * basis, random.normal(size=40)
    for size, columns in [(1, 1), (1e-3, 1), (1e3, np.geomspace(1e-3, 1e3, 40))]:
        f = fn.LeastSquares(size * matrix * columns, size * matrix @ x)
        solution = rp.solve(rp.Problem(f), DIAGONAL, rtol=1e-12)
        np.testing.assert_allclose(solution.x * columns, x, atol=1e-3)
        # The condition number is 1e6, so gradient descent takes over ten million steps.
        assert solution.stats.steps < 50_000


@pytest.mark.slow
@both_metrics
def test_a_bare_callable_whose_curvature_grows(solver):
    def loss(x, scale):
        return scale * jnp.sum(jnp.exp(A @ x) - 300 * abs(B) * (A @ x))

    @jax.jit
    def solve(scale):
        return rp.solve(rp.Problem(lambda x: loss(x, scale), like=4), solver, throw=False)

    def gradient(x):
        return A.T @ (np.exp(A @ x) - 300 * abs(B))

    expected = scipy.optimize.least_squares(
        gradient, np.zeros(4), xtol=1e-15, ftol=None, gtol=None
    ).x
    for scale in (1e-6, 1.0, 1e6):
        solution = solve(scale)
        assert solution.success
        np.testing.assert_allclose(solution.x, expected, atol=1e-4)


@pytest.mark.exhaustive
@both_metrics
def test_a_bare_callable_that_is_flat_at_the_start(solver):
    center = np.array([50.0, -80, 3])
    f = fn.Smooth(lambda x: jnp.sum(jnp.maximum(abs(x) - 1, 0) ** 2 / 2 - center * x))
    solution = rp.solve(rp.Problem(f, h=fn.L1Norm(), like=3), solver)
    np.testing.assert_allclose(solution.x, center, atol=1e-4)


@slow
@both_metrics
def test_a_gradient_without_a_derivative(solver):
    @jax.custom_vjp
    def loss(x):
        return jnp.sum((A @ x - B) ** 2) / 2

    def gradient(x, cotangent):
        # Reverse mode cannot go through this loop.
        _, x = jax.lax.while_loop(lambda at: at[0], lambda at: (False, 2 * at[1]), (True, x / 2))
        return (cotangent * A.T @ (A @ x - B),)

    loss.defvjp(lambda x: (loss(x), x), gradient)
    solution = rp.solve(rp.Problem(loss, like=4), solver)
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, B)[0], atol=1e-5)


@slow
def test_float32_is_enough_for_heavy_smoothing():
    image = np.add.outer(np.arange(40) > 15, np.arange(40) / 40)
    image += 0.1 * np.random.default_rng(0).normal(size=image.shape)
    with jax.enable_x64(False):
        solution = rp.solve(models.tv_denoising(image, 1.0))
    assert solution.x.dtype == np.float32
    pull = op.Gradient(image.shape).adjoint(solution.u)
    np.testing.assert_allclose(pull, image - solution.x, atol=1e-3)


@pytest.mark.slow
def test_complex_pytrees_under_a_matrix_free_operator():
    center = {"a": np.array([3 + 4j, 0.1j]), "b": np.array([[-5j]])}
    factors = {"a": np.array([1e3j, 1e-3]), "b": np.array([[2.0]])}
    K = op.FromFunction(lambda x: jax.tree.map(jnp.multiply, factors, x), center)
    h = fn.L1Norm(jax.tree.map(lambda factor: 1 / abs(factor), factors))
    solution = rp.solve(rp.Problem(fn.SquaredNorm(center=center), h=h, K=K), Auto(), rtol=1e-10)
    expected = {"a": np.array([2.4 + 3.2j, 0]), "b": np.array([[-4j]])}
    chex.assert_trees_all_close(solution.x, expected, atol=1e-5)


@slow
@both_metrics
def test_a_lone_prox_of_any_scale(solver):
    for weight in (1e-8, 1.0, 1e8):
        g = fn.Translated(fn.L1Norm(weight), B)
        np.testing.assert_allclose(rp.solve(rp.Problem(g=g), solver).x, B, atol=1e-6)


def test_probes_find_the_scales_of_an_operator_without_entries():
    matrix = (
        regression(60, 50)[0] * np.geomspace(1e-3, 1e3, 50) * np.geomspace(1e3, 1e-3, 60)[:, None]
    )
    like = jax.ShapeDtypeStruct((50,), float)

    @jax.jit
    def scales(matrix):
        K = op.FromFunction(lambda x: matrix @ x, like)
        return equilibrate(fn.Box(), K, like, 1.0), curvatures(fn.LeastSquares(K, 0), like)

    (rows, columns), diagonal = scales(matrix)
    assert np.linalg.cond(matrix) > 1e10
    assert np.linalg.cond(np.sqrt(rows)[:, None] * matrix / np.sqrt(columns)) < 100
    np.testing.assert_allclose(np.log2(diagonal / np.sum(matrix**2, axis=0)), 0, atol=1)


@pytest.mark.slow
def test_a_state_goes_on_with_its_steps():
    known = PROBLEMS["fused lasso"]
    cold = rp.solve(known.build(B), Auto())
    assert "interior point" in str(cold)
    assert "piecewise linear-quadratic" in str(cold)
    assert rp.solve(known.build(B), Auto(), state=cold.state).stats.steps == 0
    moved = rp.solve(known.build(B + 1), Auto(), state=cold.state)
    np.testing.assert_allclose(moved.x, known.answer(B + 1), atol=1e-6)


@slow
def test_many_rows_are_sampled_and_bad_scaling_is_handed_over():
    matrix, b = regression(3000, 6)
    labels = np.sign(b)
    for columns, is_early in [(0.3, True), (np.geomspace(1e-3, 1e3, 6), False)]:
        data = matrix * columns
        solution = rp.solve(
            models.logistic_regression(data, labels, 1.0), Auto(factorize=False), key=KEY
        )
        x = np.array(solution.x)
        pull = data.T @ (labels / (1 + np.exp(labels * (data @ x))))
        np.testing.assert_allclose(x, pull, atol=1e-5 * np.linalg.norm(data, axis=0).max())
        assert "sampled rows" in solution.method
        assert solution.state.is_early == is_early


@pytest.mark.exhaustive
def test_each_member_of_a_batch_hands_over_by_itself():
    matrix, b = regression(2048, 5)

    def solve(columns, key):
        sparse = jax.experimental.sparse.BCOO.fromdense(matrix * columns, nse=matrix.size)
        problem = models.logistic_regression(sparse, np.sign(b), 1.0)
        return rp.solve(problem, Auto(factorize=False), key=key, throw=False)

    scales = np.stack([np.full(5, 0.3), np.geomspace(1e-3, 1e3, 5)])
    batch = jax.vmap(solve)(scales, jax.random.split(KEY))
    assert list(batch.state.is_early) == [True, False]
    for x, columns in zip(np.array(batch.x), scales, strict=True):
        data = np.sign(b)[:, None] * matrix * columns
        pull = data.T @ (1 / (1 + np.exp(data @ x)))
        np.testing.assert_allclose(x, pull, atol=1e-5 * np.linalg.norm(data))


@slow
def test_many_cheap_columns_are_drawn():
    matrix = scipy.sparse.random_array((200, 3000), density=0.02, rng=0).tocsr()
    b = np.random.default_rng(0).normal(size=200)
    solution = rp.solve(rp.Problem(fn.LeastSquares(matrix, b), fn.SquaredNorm()), Auto(), key=KEY)
    assert "coordinate" in solution.method
    exact = matrix.T @ np.linalg.solve((matrix @ matrix.T).toarray() + np.eye(200), b)
    np.testing.assert_allclose(solution.x, exact, atol=1e-5)


def test_without_a_key_nothing_is_random():
    matrix, b = regression(3000, 6)
    problem = rp.Problem(fn.SquaredNorm(), h=fn.Box(upper=b), K=matrix)
    for has_key in (False, True):
        stepper = jax.eval_shape(FACTORED.given_key(has_key).bind, problem)
        assert ("sampled" in stepper.method_name) == has_key


def test_first_differences_need_no_factorization_but_second_ones_do():
    for order, metric in [(1, "accelerated"), (2, "interior point")]:
        problem = models.trend_filtering(np.zeros(200), 1.0, order)
        assert metric in jax.eval_shape(Auto().bind, problem).method_name


def test_options_must_be_flags():
    with pytest.raises(TypeError, match="factorize must be True, False or None, got 1"):
        Auto(factorize=1)


@pytest.mark.slow
def test_minimum_variance_with_fewer_observations_than_assets():
    random = np.random.default_rng(0)
    returns = 0.01 * random.normal(size=(10, 40)) * random.uniform(0.5, 2, 40)
    problem = rp.Problem(fn.Quadratic(np.cov(returns.T)), fn.Simplex())
    assert abs(rp.solve(problem, max_steps=2000).objective) < 1e-18


@pytest.mark.slow
def test_a_huber_loss_as_f_whose_threshold_is_far_below_the_residuals():
    matrix, target = regression(60, 12)
    matrix, target, x = matrix + 10, 1e4 * target, cp.Variable(12)
    loss = fn.Composed(fn.Translated(fn.Huber(1.35), target), matrix)
    # In units of the target, which CVXPY needs.
    scaled = cp.sum(cp.huber(matrix @ x - target / 1e4, 1.35e-4)) / 2
    optimum = 1e4 * cp.Problem(cp.Minimize(1e4 * scaled)).solve(cp.CLARABEL)
    assert rp.solve(rp.Problem(loss), max_steps=2000).objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
def test_an_f_that_is_not_finite_at_zero_starts_in_the_domain_of_g():
    counts = np.array([1.0, 2.0, 5.0])
    problem = rp.Problem(lambda x: -counts @ jnp.log(x), fn.Simplex(), like=3)
    np.testing.assert_allclose(rp.solve(problem).x, counts / 8, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "shape", "metric"),
    [
        ("deblurring", (10, 10), "factorized"),
        ("deblurring", (24, 24), "diagonal"),
        ("square-root lasso", (100, 800), "diagonal"),
        ("square-root lasso", (300, 400), "factorized"),
    ],
)
def test_a_full_metric_is_taken_only_where_its_factorizations_are_cheap(model, shape, metric):
    def bind(data):
        if model == "deblurring":
            return rp.Auto().bind(rp.models.tv_deblurring(data, np.ones((3, 3)) / 9, 0.1))
        return rp.Auto().bind(rp.models.square_root_lasso(data, data[:, 0], 0.1))

    stepper = jax.eval_shape(bind, jax.ShapeDtypeStruct(shape, np.float64))
    assert f"{metric} metric" in stepper.method_name


def test_the_second_method_costs_nothing_until_its_turn():
    entered = []

    class Watched(Named):
        def run(self, state, key, steps, start=0):
            jax.debug.callback(lambda count: entered.append(int(count)), steps)
            return super().run(state, key, steps, start)

    plain = rp.PDDY().bind(rp.Problem(fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm()))
    both = Then(plain, Watched(plain, "watched"), 3)
    for steps in (3, 5):
        jax.block_until_ready(both.advance(both.init(), KEY, jnp.int32(steps)))
    assert entered == [2]
