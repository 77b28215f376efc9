"""Small problems that solver libraries get wrong."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.randomizers import Bernoulli

D = np.array([[-1.0, 1, 0], [0, -1, 1]])
B = np.array([0.0, 1, 5])
X, U = [0.25, 1, 4.75], [0.25, 0.25]
KEY = jax.random.key(0)


def denoising(K=D, b=B, weight=0.25):
    return rp.Problem(f=fn.SquaredNorm(center=b), h=fn.L1Norm(weight), K=K)


@pytest.mark.parametrize("solver", [rp.PDDY(), rp.ProxSkip(0.5)], ids=["PDDY", "ProxSkip"])
def test_float32_data_stays_float32(solver):
    b = np.array([3, -0.5], np.float32)
    solution = rp.solve(rp.Problem(f=fn.SquaredNorm(center=b), h=fn.L1Norm(1.0)), solver, key=KEY)
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-4)
    floating = [leaf for leaf in jax.tree.leaves(solution) if eqx.is_inexact_array(leaf)]
    assert {leaf.dtype for leaf in floating} == {np.dtype("float32")}


@pytest.mark.parametrize(
    "K", [op.Difference(3), op.Gradient((3,)), D.astype(int), scipy.sparse.csr_array(D.astype(int))]
)
def test_an_operator_without_floats_has_no_say_in_the_precision(K):
    assert denoising(K, B.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    "convert", [sparse.BCOO.fromdense, sparse.BCSR.fromdense, scipy.sparse.csr_array]
)
def test_sparse_input(convert):
    solution = rp.solve(denoising(convert(D)), rp.PDDY())
    chex.assert_trees_all_close((solution.x, solution.u), (np.array(X), np.array(U)), atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_sparse_matrices():
    matrices = sparse.BCOO.fromdense(np.stack([D, 2 * D]), n_batch=1)
    x = jax.vmap(lambda K: rp.solve(denoising(K), rp.RandProxMinibatch(1), key=KEY).x)(matrices)
    np.testing.assert_allclose(x, [X, [0.5, 1, 4.5]], atol=1e-5)


def test_a_large_sparse_matrix_is_never_dense():
    b = np.linspace(-2, 2, 100_000)
    solution = rp.solve(denoising(scipy.sparse.eye_array(len(b)), b, 1.0), rp.PDDY())
    np.testing.assert_allclose(solution.x, b - np.clip(b, -1, 1), atol=1e-6)


@pytest.mark.slow
def test_absent_terms():
    constrained = rp.Problem(f=fn.Quadratic([[4, 1], [1, 2]], [0, 0]), h=fn.Point(1), K=[[1, 1]])
    np.testing.assert_allclose(rp.solve(constrained, rp.PDDY()).x, [0.25, 0.75], atol=1e-6)
    boxed = rp.Problem(f=fn.SquaredNorm() + fn.Linear(np.ones(30)), h=fn.Box(-1, 1))
    np.testing.assert_allclose(rp.solve(boxed, rp.PDDY()).x, -np.ones(30), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_built_inside_jit_with_one_trace(dtype):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve(K, b, weight, key):
        return rp.solve(denoising(K, b, weight), rp.RandProx(Bernoulli(0.5)), key=key).x

    chex.clear_trace_counter()
    for seed, weight in enumerate(np.linspace(0.05, 0.5, 100, dtype=dtype)):
        x = solve(D.astype(dtype), B.astype(dtype), weight, jax.random.key(seed))
        np.testing.assert_allclose(
            x, [weight, 1, 5 - weight], atol=1000 * np.finfo(dtype).eps ** 0.75 + 1e-5
        )
    assert x.dtype == dtype


def test_new_numbers_compile_nothing():
    def solve(weight, p, seed):
        solver = rp.RandProx(Bernoulli(p))
        key = jax.random.key(seed)
        return rp.solve(
            denoising(weight=weight), solver, key=key, rtol=p * 1e-7, max_steps=999 + seed
        )

    solve(0.25, 0.5, 0)
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for seed in range(20):
            solve(0.1 + seed / 100, 0.3 + seed / 100, seed)
        assert not [event for event in events if "mlir" in event]
        jax.jit(lambda x: x + 1)(0)
        assert [event for event in events if "mlir" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_standing_still_is_not_converging():
    problem = rp.Problem(f=fn.SquaredNorm(center=3), h=fn.L1Norm())
    keys = jax.random.split(KEY, 32)
    solutions = jax.vmap(lambda key: rp.solve(problem, rp.ProxSkip(0.01), key=key, x0=3.0))(keys)
    np.testing.assert_allclose(solutions.x, 2, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("p", [1.0, 0.05])
def test_a_large_entry_hides_no_violation(dtype, p):
    problem = rp.Problem(f=fn.SquaredNorm(center=np.array([1e5, -1], dtype)), h=fn.NonNegative())
    solution = rp.solve(problem, rp.ProxSkip(p), key=KEY)
    # Beside 1e5, float32 resolves no less than a few units in the last place.
    resolution = max(1e-5, 8 * np.finfo(dtype).eps * 1e5)
    np.testing.assert_allclose(solution.x, [1e5, 0], atol=resolution)
    assert solution.stats.primal_residual >= max(-solution.x[1], 0) * 0.999


@pytest.mark.parametrize(
    ("b", "x0"), [(B, [np.inf, 0, 0]), ([0, np.nan, 5], B), ([0, np.inf, 5], B)]
)
def test_nonfinite_data_stops_at_once(b, x0):
    solution = rp.solve(denoising(b=np.array(b)), rp.PDDY(), x0=np.array(x0), throw=False)
    assert solution.result == rp.Result.nonfinite
    assert solution.stats.steps == 0


def test_no_objective_is_not_infeasibility():
    solution = rp.solve(rp.Problem(h=fn.Point(1), K=[[1, 1]]), rp.PDDY())
    np.testing.assert_allclose(solution.x.sum(), 1, atol=1e-6)


class Counted(fn.Function):
    """|x|_1, whose prox tells the host each time it runs."""

    calls: list = eqx.field(static=True)

    def __call__(self, x):
        return jnp.abs(x).sum()

    def prox(self, v, step=1.0):
        jax.debug.callback(self.calls.append, v)
        return v - jnp.clip(v, -step, step)


class Calls(list):
    __hash__ = object.__hash__


@pytest.mark.slow
def test_skipped_work_is_not_done_in_a_batch():
    problem = rp.Problem(f=fn.SquaredNorm([1, 1e-3, 1e-2], B), h=Counted(calls := Calls()))

    def solve(key):
        return rp.solve(problem, rp.ProxSkip(0.05), key=key, rtol=0, max_steps=1000, throw=False)

    keys = jax.random.split(KEY, 64)
    batch = jax.block_until_ready(jax.vmap(solve)(keys))
    jax.effects_barrier()
    counts = batch.stats.prox_evaluations
    assert abs(counts.mean() - 50) < 4 * np.sqrt(47.5 / 64)
    # The batch waits for its busiest member in each chunk, but is far from a prox at every step.
    assert len(calls) / 64 < 150
    for member in (0, 63):
        calls.clear()
        alone = jax.block_until_ready(solve(keys[member]))
        jax.effects_barrier()
        assert alone.stats.prox_evaluations == counts[member] == len(calls) - alone.stats.checks
        np.testing.assert_allclose(alone.x, batch.x[member], atol=1e-9)


def test_undrawn_terms_are_not_evaluated_in_a_batch():
    calls = Calls()
    problem = rp.Problem(f=fn.SquaredNorm(center=B), h=tuple(Counted(calls) for _ in range(4)))
    stepper = rp.RandProxMinibatch(1).bind(problem)
    keys = jax.random.split(KEY, 8)
    states = jax.vmap(lambda key: stepper.advance(stepper.init(), key, 25))(keys)
    jax.block_until_ready(states)
    jax.effects_barrier()
    assert len(calls) == 8 * 25
    alone = stepper.advance(stepper.init(), keys[3], 25)
    np.testing.assert_allclose(states.x[3], alone.x, atol=1e-12)


@pytest.mark.slow
def test_complex_and_pytree_unknowns():
    center = {"a": np.array([3 + 4j]), "b": np.array([[-0.5j]])}
    solution = rp.solve(rp.Problem(f=fn.SquaredNorm(center=center), h=fn.L1Norm()), rp.PDDY())
    expected = {"a": np.array([2.4 + 3.2j]), "b": np.array([[0j]])}
    chex.assert_trees_all_close(solution.x, expected, atol=1e-6)


def test_a_real_unknown_under_a_complex_matrix():
    K, b = np.array([[1 + 1j, 2], [1j, -1j], [1, 3j]]), np.array([1j, 2, 1 + 1j])
    solution = rp.solve(rp.Problem(h=fn.SquaredNorm(center=b), K=K, like=np.zeros(2)), rp.PDDY())
    expected = np.linalg.lstsq(np.vstack([K.real, K.imag]), np.hstack([b.real, b.imag]))[0]
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)


def test_tv_denoising_matches_cvxpy():
    import cvxpy as cp

    image = np.random.default_rng(0).random((6, 5))
    problem = rp.Problem(f=fn.SquaredNorm(center=image), h=fn.L21Norm(0.1), K=op.Gradient((6, 5)))
    x = cp.Variable((6, 5))
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 5))])
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((6, 1))])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0))
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - image) / 2 + 0.1 * variation)).solve()
    np.testing.assert_allclose(rp.solve(problem, rp.PDDY(gamma=0.1)).objective, optimum, rtol=1e-6)
