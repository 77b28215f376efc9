"""Subsets of the rows of a heavy operator, against CVXPY."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.xla.staging import staged
from randprox_jax.solvers import Deferred, Solver, Subsets, Then

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
# Signed, with columns of unlike scales, an empty row, and a height that 6 does not divide.
A = RANDOM.normal(size=(93, 20)) * (RANDOM.random((93, 20)) < 0.5) * np.geomspace(0.1, 10, 20)
A[5] = 0
B = A @ np.repeat([1.0, 0.0, 2.0, 0.5], 5) + 0.1 * RANDOM.normal(size=93)
K, D = scipy.sparse.csr_array(A), op.Difference(20)


class OnSubsets(Solver):
    """What `Auto` binds to a large problem, but for the number of subsets and of passes."""

    term: int = eqx.field(static=True)
    passes: int = eqx.field(static=True, default=100_000)

    @staged
    def bind(self, problem):
        first = Subsets(problem, self.term, 6)
        return Then(first, Deferred(problem, first.gamma, first.tau), self.passes)


def minimizer(loss, weight=2.0):
    x = cp.Variable(20, nonneg=True)
    objective = cp.Minimize(loss(A @ x - B) + weight * cp.norm1(cp.diff(x)))
    cp.Problem(objective).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value


def squares(residual):
    return cp.sum_squares(residual) / 2


def least_squares(weight=2.0, matrix=K, b=B):
    return rp.Problem(fn.LeastSquares(matrix, b), fn.NonNegative(), fn.L1Norm(weight), D)


@pytest.mark.parametrize(
    ("problem", "term", "loss", "passes"),
    [
        pytest.param(least_squares(), 0, squares, 1500, id="in f"),
        pytest.param(
            rp.Problem(
                None, fn.NonNegative(), (fn.L1Norm(2.0), fn.Translated(fn.L1Norm(), B)), (D, A)
            ),
            2,
            cp.norm1,
            40_000,
            id="in h",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_steps_reach_the_optimum_and_its_multiplier(problem, term, loss, passes):
    stepper = staged(lambda problem: Subsets(problem, term, 6))(problem)
    state = stepper.advance(stepper.init(), KEY, passes)
    np.testing.assert_allclose(state.x, minimizer(loss), atol=1e-6)
    slope = problem.f.grad(state.x) + problem.K.adjoint(state.u)
    np.testing.assert_allclose(np.minimum(slope, state.x), 0, atol=1e-6)


@pytest.mark.slow
def test_gains_that_start_far_too_low_are_corrected_before_they_do_harm():
    stepper = staged(lambda problem: Subsets(problem, 0, 6))(least_squares())
    stepper = eqx.tree_at(lambda own: own.first_gains, stepper, stepper.first_gains / 1e6)
    state = stepper.advance(stepper.init(), KEY, 1500)
    np.testing.assert_allclose(state.x, minimizer(squares), atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("passes", [3, 100_000])
def test_a_solve_converges_before_or_after_the_switch(passes):
    solution = rp.solve(least_squares(), OnSubsets(0, passes), key=KEY)
    np.testing.assert_allclose(solution.x, minimizer(squares), atol=1e-5)
    again = rp.solve(least_squares(), OnSubsets(0, passes), key=KEY, x0=solution.x, u0=solution.u)
    assert again.stats.steps < solution.stats.steps


@pytest.mark.exhaustive
def test_single_precision():
    problem = least_squares(2.0, K.astype(np.float32), B.astype(np.float32))
    solution = rp.solve(problem, OnSubsets(0), key=KEY)
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, minimizer(squares), atol=1e-2)


@pytest.mark.exhaustive
def test_single_precision_balances_its_steps_as_double_does():
    K, G = op.Radon((48, 48), 40), op.Gradient((48, 48))
    b = np.asarray(K(np.pad(np.ones((20, 20)), 14)))

    def objective(dtype):
        f, h = fn.LeastSquares(K, b.astype(dtype)), fn.L21Norm(0.5, 0)
        stepper = staged(lambda own: Subsets(own, 0, 5))(rp.Problem(f, fn.NonNegative(), h, G))
        x = stepper.advance(stepper.init(), KEY, 300).x
        assert x.dtype == dtype
        return f(x) + h(G(x))

    np.testing.assert_allclose(objective(np.float32), objective(np.float64), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_batch_of_derivatives():
    def total(weight):
        return jnp.sum(rp.solve(least_squares(weight), OnSubsets(0), key=KEY).x)

    weights = np.array([1.0, 2.0])
    slopes = [np.sum(minimizer(squares, w + 1e-3) - minimizer(squares, w - 1e-3)) for w in weights]
    found = jax.vmap(jax.grad(total))(weights)
    np.testing.assert_allclose(found, np.array(slopes) / 2e-3, rtol=1e-3)


@pytest.mark.exhaustive
def test_unrolled_steps_have_derivatives():
    def total(weight):
        stepper = Subsets(least_squares(weight), 0, 6)
        return jnp.sum(stepper.advance(stepper.init(), KEY, 600).x)

    slope = np.sum(minimizer(squares, 2.001) - minimizer(squares, 1.999)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), slope, rtol=1e-3)
