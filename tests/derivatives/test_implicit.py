"""Implicit derivatives against closed forms."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from tests.derivatives import quick_jit

B = np.array([0.0, 1.0, 5.0])
D = np.array([[-1.0, 1, 0], [0, -1, 1]])
slow = pytest.mark.slow


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-6, equal_nan=False)


def solve(problem, **options):
    return rp.solve(problem, rp.PDDY(), **options)


def denoise(b=B, weight=0.25, K=D, **options):
    """At the defaults, x = b - weight K'(1, 1) = (0.25, 1, 4.75)."""
    return solve(rp.Problem(f=fn.SquaredNorm(center=b), h=fn.L1Norm(weight), K=K), **options)


@pytest.mark.slow
def test_entropy_on_the_simplex_gives_the_derivative_of_softmax():
    def argmax(c):
        return solve(rp.Problem(fn.Linear(-c), fn.NegativeEntropy(), fn.Simplex())).x[0]

    close(
        quick_jit(lambda c: jax.jvp(argmax, (c,), (c,)))(jnp.array([1.0, 0])), (0.731059, 0.196612)
    )


@pytest.mark.slow
def test_a_logistic_loss_with_a_kink():
    def x(a):
        return solve(rp.Problem(fn.Logistic(1.0), fn.L1Norm(a), like=())).x

    close(quick_jit(lambda a: jax.jvp(x, (a,), (1.0,)))(0.25), (np.log(3), -16 / 3))


@pytest.mark.slow
def test_a_vertex_stands_still_and_the_interior_moves():
    def w(c, curvature):
        return solve(rp.Problem(fn.Linear(-c) + fn.SquaredNorm(curvature), fn.Simplex())).x

    jacobians = quick_jit(jax.vmap(jax.jacfwd(w), (None, 0)))
    vertex, interior = jacobians(jnp.array([0.1, 0.2, -0.1]), jnp.array([0.0, 1.0]))
    close(vertex, np.zeros((3, 3)))
    close(interior, np.eye(3) - 1 / 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        (jax.jacrev, jax.jacrev),
        pytest.param(jax.jacfwd, jax.jacrev, marks=slow),
        pytest.param(jax.jacrev, jax.jacfwd, marks=pytest.mark.exhaustive),
        pytest.param(jax.jacfwd, jax.jacfwd, marks=pytest.mark.exhaustive),
    ],
)
def test_every_order_of_modes_for_every_seed(outer, inner):
    def x(a, key):
        problem = rp.Problem(f=fn.SquaredNorm(center=1.0), h=fn.SquaredNorm(a), like=())
        return (rp.solve(problem, rp.ProxSkip(0.3), key=key, throw=False).x,) * 2

    def slope(a, key):
        slope, value = inner(x, has_aux=True)(a, key)
        return slope, (value, slope)

    keys = jax.random.split(jax.random.key(0), 4)
    second, (value, first) = quick_jit(jax.vmap(outer(slope, has_aux=True), (None, 0)))(1.0, keys)
    close(np.stack([value, first, second], 1), np.tile([0.5, -0.25, 0.25], (4, 1)))


@pytest.mark.slow
def test_sparse_values_and_the_multiplier_in_float32():
    matrix = sparse.BCOO.fromdense(D.astype(np.float32))

    def pair(values, weight):
        K = sparse.BCOO((values, matrix.indices), shape=D.shape)
        solution = denoise(B.astype(np.float32), weight, K)
        return solution.x, solution.u

    (x_values, x_weight), (u_values, u_weight) = quick_jit(jax.jacfwd(pair, (0, 1)))(
        matrix.data, np.float32(0.25)
    )
    assert x_values.dtype == u_weight.dtype == np.float32
    close(x_values, -0.25 * np.eye(3)[:, [0, 1, 1, 2]])
    close(x_weight, [1, 0, -1])
    close(u_values, np.zeros((2, 4)))
    close(u_weight, [1, 1])


@pytest.mark.slow
def test_values_that_callables_and_subclasses_close_over():
    def x(numbers):
        center, mean, stretch, tilt = numbers

        class Tilt(fn.Function):
            def __call__(self, x):
                return tilt * x.sum()

            def prox(self, v, step=1.0):
                return v - step * tilt

        f = fn.Smooth(lambda x: jnp.sum((x - center) ** 2) / 2)
        f += fn.FiniteSum(lambda x, row: jnp.sum((x - mean * row) ** 2) / 2, np.ones((2, 1)))
        K = op.FromFunction(lambda x: stretch * x, like=(1,))
        return rp.solve(rp.Problem(f, Tilt(), fn.SquaredNorm(), K)).x[0]

    def exact(numbers):
        return (numbers[0] + 2 * numbers[1] - numbers[3]) / (3 + numbers[2] ** 2)

    numbers = jnp.array([1.0, 2.0, 0.5, 0.3])
    close(jax.grad(jax.jit(x))(numbers), jax.jit(jax.grad(exact))(numbers))


@pytest.mark.exhaustive
def test_a_complex_pytree():
    def nearest(center):
        return solve(rp.Problem(fn.SquaredNorm(center=center), h=fn.L1Norm(1.0))).x

    def shrunk(center):
        return jax.tree.map(lambda a: a * jnp.maximum(1 - 1 / jnp.abs(a), 0), center)

    def gradient(x_of):
        def loss(center):
            x = x_of(center)
            return jnp.real((1 + 2j) * x["a"].sum() + x["b"].sum() ** 2)

        center = {"a": jnp.array([3 + 4j, 0.1j]), "b": jnp.array([[1 - 2j]])}
        return quick_jit(jax.grad(loss))(center)

    jax.tree.map(close, gradient(nearest), gradient(shrunk))


@pytest.mark.slow
def test_the_objective_feels_its_constraints_to_second_order():
    """With x0 >= t0 in g and t1 x1 <= t2 in h, the nearest point to (0, 3) is (t0, t2 / t1)."""

    def value(t):
        g = fn.Box(jnp.array([t[0], -jnp.inf]), jnp.inf)
        K = jnp.array([[0, t[1]]])
        f = fn.SquaredNorm(center=jnp.array([0.0, 3]))
        return solve(rp.Problem(f, g, fn.Box(-jnp.inf, t[2]), K)).objective

    def derivatives(value):
        twice = jax.jacfwd(lambda t: (jax.grad(value)(t),) * 2, has_aux=True)
        return quick_jit(twice)(jnp.array([0.5, 2.0, 1.0]))

    exact = derivatives(lambda t: (t[0] ** 2 + (t[2] / t[1] - 3) ** 2) / 2)
    jax.tree.map(close, derivatives(value), exact)


@pytest.mark.slow
def test_a_method_that_keeps_no_multiplier():
    def answer(scale):
        K = scale * jnp.array([[1.0, 1.0], [2.0, 2.0]])
        problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Point(jnp.array([1.0, 2.0])), K=K)
        solution = rp.solve(problem, rp.RandPriLiCo(), key=jax.random.key(0))
        assert solution.u is None
        return jnp.append(solution.x, solution.objective)

    # x = 1 / (2 scale) in both entries, and the objective is 1 / (4 scale^2).
    close(quick_jit(jax.jacfwd(answer))(2.0), [-1 / 8, -1 / 8, -1 / 16])


@pytest.mark.slow
def test_a_failed_member_counts_for_nothing_if_masked_and_for_nan_if_not():
    def loss(weight, b, keeps_all):
        solution = jax.vmap(lambda b: denoise(b, weight, throw=False))(b)
        x = solution.x
        masked = jnp.where(solution.success, jnp.sum(x**2, 1) + solution.objective, 0).sum()
        return masked + jnp.where(keeps_all, x.sum(), 0)

    gradient = quick_jit(jax.grad(loss, (0, 1)))
    b = np.stack([B, [0, np.nan, 1]])
    shared, own = gradient(0.25, b, False)
    close(shared, 2 * (0.25 - 4.75) + 4.5)
    close(own[0], [0.5 - 0.25, 2, 9.5 + 0.25])
    assert np.all(own[1] == 0)
    shared, spoiled = gradient(0.25, b, True)
    assert np.isnan(shared)
    assert np.isnan(spoiled[1]).all()
    close(spoiled[0], own[0] + 1)


def test_outputs_without_a_derivative_give_nan_only_when_asked():
    def outputs(weight):
        solution = denoise(weight=weight, history=4)
        rest = solution.state.x[0], solution.stats.dual_residual, solution.history.objective[0]
        return jnp.stack([solution.objective, *rest])

    first, *rest = quick_jit(jax.jacrev(outputs))(0.25)
    close(first, 4.5)
    assert np.isnan(rest).all()


@pytest.mark.exhaustive
def test_a_lineax_solver_can_take_over_and_its_failure_is_reported():
    def slope(linear_solver):
        adjoint = rp.ImplicitAdjoint(linear_solver)
        return jax.jacfwd(lambda w: denoise(weight=w, adjoint=adjoint).x)(0.25)

    close(slope(lx.LU()), [1, 0, -1])
    with pytest.raises(Exception, match="its linear system was not solved"):
        slope(lx.LSMR(1e-9, 1e-9, max_steps=1)).block_until_ready()


def test_errors_under_an_eager_gradient_are_those_of_a_plain_solve():
    def objective(weight, gamma=0.1, **options):
        problem = rp.Problem(f=fn.SquaredNorm(center=B), h=fn.L1Norm(weight), K=D)
        return rp.solve(problem, rp.PDDY(gamma=gamma), **options).objective

    with pytest.raises(rp.SolveError, match="max_steps"):
        jax.grad(objective)(0.25, max_steps=1)
    with pytest.raises(ValueError, match="gamma is 3"):
        jax.grad(objective)(0.25, gamma=3.0)
    with pytest.raises(TypeError, match="adjoint must be"):
        objective(0.25, adjoint=rp.ImplicitAdjoint)
    with pytest.raises(TypeError, match="linear_solver must be"):
        rp.ImplicitAdjoint("lsmr")


@pytest.mark.exhaustive
def test_memory_does_not_grow_with_the_number_of_steps():
    b = np.linspace(0, 1, 2000)

    def memory(adjoint, steps):
        def loss(b):
            options = {"K": op.Difference(len(b)), "max_steps": steps, "throw": False}
            return jnp.sum(denoise(b, adjoint=adjoint, **options).x ** 2)

        return jax.jit(jax.grad(loss)).lower(b).compile().memory_analysis().temp_size_in_bytes

    implicit = memory(rp.ImplicitAdjoint(), 10)
    assert memory(rp.ImplicitAdjoint(), 10**6) == implicit < 150 * b.nbytes
    # Keeping every state would take 30,000 copies of b.
    assert implicit < memory(rp.UnrolledAdjoint(), 10**4) < 1500 * b.nbytes
