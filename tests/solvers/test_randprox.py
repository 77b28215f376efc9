"""The RandProx kernel: its recurrence, its tuned path, its steps and its guarantee."""

from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.randomizers import Bernoulli, Identity, Minibatch
from tests.problems import COLUMNS, LABELS, PROBLEMS, ROWS, SPARSE, A, B
from tests.solvers.contract import assert_advance_is_apply, expected_step

KEY = jax.random.key(0)
K = SPARSE.toarray()[-5:]
RANDOMIZERS = {"all": Identity(), "skip": Bernoulli(0.4), "one": Minibatch(1), "two": Minibatch(2)}


def factors(name, draw):
    """R as a diagonal matrix, and omega."""
    if name == "all":
        return np.ones(5), 0
    if name == "skip":
        return np.full(5, bool(draw.heads) / 0.4), 1.5
    return np.isin(np.arange(5), draw) * 5 / len(draw), 5 / len(draw) - 1


@pytest.mark.parametrize("name", RANDOMIZERS)
@pytest.mark.parametrize("blocks", ["rows", "terms"])
def test_apply_is_the_printed_recurrence(name, blocks):
    h, operator = (
        (fn.L1Norm(0.3), K) if blocks == "rows" else ((fn.L1Norm(0.3),) * 5, tuple(K[:, None]))
    )
    problem = rp.Problem(fn.LeastSquares(A, B), fn.L1Norm(0.2), h, operator)
    stepper = rp.RandProx(RANDOMIZERS[name]).bind(problem)
    gamma, tau, state = float(stepper.gamma), float(stepper.tau), stepper.init()
    x, u = np.zeros(COLUMNS), np.zeros(5)
    draw, apply = jax.jit(stepper.draw), jax.jit(stepper.apply)
    for key in jax.random.split(KEY, 40):
        state = apply(state, drawn := draw(key))
        R, omega = factors(name, drawn[1])
        forward = x - gamma * A.T @ (A @ x - B) - gamma * K.T @ u
        trial = np.sign(forward) * np.maximum(abs(forward) - gamma * 0.2, 0)
        d = R * (np.clip(u + tau * K @ trial, -0.3, 0.3) - u)
        x, u = trial - gamma * K.T @ d, u + d / (1 + omega)
        np.testing.assert_allclose(state.x, x, atol=1e-13)
        np.testing.assert_allclose(np.ravel(state.u), u, atol=1e-13)
    assert abs(u).max() > 0


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        *(("fused lasso", name) for name in RANDOMIZERS),
        ("sparse SVM", "one"),
        ("sparse SVM", "two"),
        ("logistic regression", "one"),
        ("unlike terms", "two"),
        ("like terms", "one"),
    ],
)
def test_advance_is_apply(problem, name):
    assert_advance_is_apply(rp.RandProx(RANDOMIZERS[name]).bind(PROBLEMS[problem].build(B)))


@pytest.mark.parametrize("gamma", [0.01, 1.0, 2.0, 3.9], ids="decay at gamma {}".format)
def test_sparse_rows_with_any_decay(gamma):
    f, g = fn.SquaredNorm(0.5, B[:COLUMNS]), fn.Linear(B[-COLUMNS:])
    stepper = rp.RandProxMinibatch(1, gamma=gamma).bind(rp.Problem(f, g, fn.Hinge(LABELS), SPARSE))
    assert_advance_is_apply(stepper, steps=600)


@pytest.mark.parametrize("name", ["skip", "one"])
def test_advance_in_a_batch_is_each_alone(name):
    stepper = rp.RandProx(RANDOMIZERS[name]).bind(PROBLEMS["sparse SVM"].build(B))
    keys, steps = jax.random.split(KEY, 3), jnp.array([300, 0, 131])
    batch = jax.vmap(stepper.advance, (None, 0, 0))(stepper.init(), keys, steps)
    for m in range(3):
        alone = stepper.advance(stepper.init(), keys[m], steps[m])
        chex.assert_trees_all_close(jax.tree.map(lambda a, m=m: a[m], batch), alone, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_jit_and_vmap_over_keys_data_and_steps_with_one_trace(dtype):
    def bind(b, gamma):
        problem = rp.Problem(
            fn.LeastSquares(A.astype(dtype), b), h=fn.L1Norm(0.3), K=K.astype(dtype)
        )
        return rp.RandProx(Minibatch(2), gamma=gamma).bind(problem)

    data, gammas = np.stack([B, -2 * B]).astype(dtype), np.array([0.1, 0.2], dtype)
    keys = jax.random.split(KEY)
    stepper = bind(data[1], gammas[1])
    chex.clear_trace_counter()
    step, state = jax.jit(chex.assert_max_traces(lambda *a: stepper.step(*a), n=1)), stepper.init()
    for _ in range(3):
        state = step(state, keys[1])
    assert state.x.dtype == dtype

    def three_steps(b, gamma, key):
        own = bind(b, gamma)
        return jax.lax.fori_loop(0, 3, lambda _, state: own.step(state, key), own.init())

    batch = jax.jit(jax.vmap(three_steps))(data, gammas, keys)
    np.testing.assert_allclose(batch.x[1], state.x, atol=100 * np.finfo(dtype).eps)
    by_key = jax.vmap(stepper.step, (None, 0))(state, keys)
    np.testing.assert_allclose(by_key.u[1], jax.jit(stepper.step)(state, keys[1]).u, atol=1e-6)


def test_advance_is_differentiable_on_sparse_rows():
    def loss(scale):
        problem = rp.Problem(
            g=fn.SquaredNorm(), h=fn.Logistic(LABELS), K=scale * op.as_operator(SPARSE)
        )
        stepper = rp.RandProxMinibatch(1, gamma=0.05, tau=0.1).bind(problem)
        return stepper.advance(stepper.init(), KEY, 20).x.sum()

    value = jax.jit(loss)
    difference = (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(loss))(1.0) == pytest.approx(float(difference), rel=1e-6)


def test_a_batch_of_skipping_runs_is_differentiable():
    def loss(weight):
        problem = rp.Problem(fn.LeastSquares(A, B), h=fn.SquaredNorm(weight))
        stepper = rp.ProxSkip(0.3, gamma=0.1).bind(problem)
        run = jax.vmap(lambda key: stepper.advance(stepper.init(), key, 20).x)
        return run(jax.random.split(KEY, 3)).sum()

    value = jax.jit(loss)
    difference = (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(loss))(1.0) == pytest.approx(float(difference), rel=1e-6)


class Pinned(fn.Function):
    """The indicator of {0}, declared 1-strongly convex."""

    def __call__(self, x):
        return jnp.where(jnp.all(x == 0), 0.0, jnp.inf)

    def prox(self, v, step=1.0):
        return 0 * v

    @property
    def strong_convexity(self):
        return 1.0


SQUARE, HALF, ONE = fn.SquaredNorm(), Bernoulli(0.5), Minibatch(1)
# Problem, randomizer, gamma, tau, start x, start u; then Psi, E[Psi+] and c.
TIGHT = {
    "T1, T5": ({"f": SQUARE, "h": SQUARE, "K": [[1], [1]]}, ONE, 1, 0.5, [0], [1, -1], 16, 12),
    "T7": ({"g": SQUARE, "h": SQUARE, "K": [[1], [1]]}, ONE, 1, 0.5, [0], [1, -1], 16, 12),
    "T2, T3": ({"f": SQUARE, "h": SQUARE, "K": [[1]]}, HALF, 1, 0.5, [0], [1], 8, 5),
    "T4": (
        {"f": SQUARE, "h": fn.Point(0), "K": [[1, 0], [0.6, 0.8]]},
        *(ONE, 1, 0.5, [0, 0], [1, -1], 8, 7.2),
    ),
    "T4, deficient": (
        {"f": SQUARE, "h": fn.Point(0), "K": [[1], [1]]},
        *(HALF, 1, 0.25, [0], [2, 0], 16, 12),
    ),
    "T9": ({"f": SQUARE, "g": Pinned(), "h": SQUARE, "like": 1}, HALF, 1, 0.5, [0], [1], 8, 6),
    "T1, primal": (
        {"f": fn.SquaredNorm([1, 4]), "h": SQUARE, "K": [[0, 1]]},
        *(Identity(), 0.25, 4, [1, 0], [0], 4, 2.25),
    ),
    "T7, primal": ({"g": SQUARE, "h": SQUARE, "K": [[1]]}, Identity(), 1, 1, [3], [1], 12, 4),
}


@pytest.mark.parametrize("name", TIGHT)
def test_tight_instances(name):
    terms, randomizer, gamma, tau, x0, u0, before, after = TIGHT[name]
    stepper = rp.RandProx(randomizer, gamma=gamma, tau=tau).bind(rp.Problem(**terms))
    state = stepper.init(x0, u0)
    guarantee = stepper.guarantee(stepper.init())
    found = jax.jit(lambda s: (guarantee.lyapunov(s), expected_step(stepper, guarantee, s)))(state)
    np.testing.assert_allclose(
        [*found, guarantee.rate], [before, after, after / before], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("problem", "solver", "is_linear"),
    [
        ("fused lasso", rp.RandProx(Bernoulli(0.3)), False),
        ("lasso through h", rp.ProxSkip(), True),
        ("constrained least squares", rp.RandProxMinibatch(1), True),
        ("logistic regression", rp.RandProxMinibatch(2), True),
        ("like terms", rp.PointSAGA(), True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_guarantee_holds_from_random_states(problem, solver, is_linear):
    problem = PROBLEMS[problem].build(B)
    stepper = solver.bind(problem)
    end = stepper.advance(stepper.init(), KEY, 100_000)
    guarantee = stepper.guarantee(SimpleNamespace(x=end.x, u=end.u))

    def ratio(key):
        first, second, third = jax.random.split(key, 3)
        x = end.x + jax.random.normal(first, end.x.shape) * 10 ** jax.random.uniform(
            third, minval=-3
        )
        state = stepper.init(x, end.u + jax.random.normal(second, end.u.shape))
        return expected_step(stepper, guarantee, state) / guarantee.lyapunov(state)

    assert (guarantee.rate < 1) == is_linear
    assert jax.jit(jax.vmap(ratio))(jax.random.split(KEY, 200)).max() <= guarantee.rate + 1e-10


@pytest.mark.parametrize("randomizer", [Identity(), Minibatch(2)], ids=["all", "two"])
def test_default_steps_minimize_a_linear_rate(randomizer):
    problem = rp.Problem(fn.LeastSquares(A, B), fn.SquaredNorm(0.1), fn.Logistic(LABELS, 9), A)

    def gap(gamma):
        stepper = rp.RandProx(randomizer, gamma=gamma).bind(problem)
        return 1 - stepper.guarantee(stepper.init()).rate

    grid = np.geomspace(1e-4, 1.99, 400) / np.linalg.norm(A, 2) ** 2
    best = jax.jit(jax.vmap(gap))(grid).max()
    assert best <= gap(None) <= 1.03 * best


def test_default_steps_without_a_linear_rate():
    fused = rp.PDDY().bind(PROBLEMS["fused lasso"].build(B))
    assert fused.gamma == pytest.approx(1 / np.linalg.norm(A, 2) ** 2)
    assert fused.gamma * fused.tau == pytest.approx(1 / (2 + 2 * np.cos(np.pi / COLUMNS)))
    svm = rp.RandProxMinibatch(2).bind(PROBLEMS["sparse SVM"].build(B))
    assert svm.gamma == pytest.approx(2 / (ROWS * 0.5))
    no_f = rp.PDDY().bind(rp.Problem(g=fn.L1Norm(), h=fn.L1Norm(), K=A))
    assert no_f.gamma == pytest.approx(no_f.tau) == pytest.approx(1 / np.linalg.norm(A, 2))


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_tall_least_squares_has_its_gradient_through_the_gram_matrix(convert):
    random = np.random.default_rng(0)
    tall, b, x = (random.normal(size=(*n, 2)) @ [1, 1j] for n in ((50, 3), (50,), (3,)))
    f = 2 * fn.LeastSquares(convert(tall), b) + fn.SquaredNorm()
    stepper = rp.PDDY(gamma=1e-3).bind(rp.Problem(f))
    step = jax.jit(lambda stepper: stepper.step(stepper.init(x), KEY).x)
    assert "<50x" not in step.lower(stepper).as_text()
    gradient = 2 * tall.conj().T @ (tall @ x - b) + x
    np.testing.assert_allclose(step(stepper), x - 1e-3 * gradient)


def test_methods_can_be_jitted_again_inside_a_trace():
    problem = PROBLEMS["fused lasso"].build(B)
    stepper = rp.PDDY().bind(problem)
    step, objective = jax.jit(stepper.step), jax.jit(problem.objective)
    outside = objective(step(stepper.init(), KEY).x)
    inside = jax.jit(
        lambda: jax.jit(problem.objective)(jax.jit(stepper.step)(stepper.init(), KEY).x)
    )
    np.testing.assert_allclose(inside(), outside)


def test_advance_takes_a_whole_number_of_steps():
    stepper = rp.ProxSkip(0.3).bind(rp.Problem(fn.LeastSquares(A, B), h=fn.L1Norm()))
    for steps in (2.5, jnp.array(2.5), np.inf, np.int64(-3)):
        with pytest.raises(ValueError, match="steps must be"):
            stepper.advance(stepper.init(), KEY, steps)
    slope = jax.grad(lambda x: stepper.advance(stepper.init(x), KEY, np.int64(3)).x.sum())
    assert np.isfinite(slope(jnp.ones(COLUMNS))).all()
