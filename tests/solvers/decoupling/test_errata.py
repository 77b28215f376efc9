"""Small cases on which statements of the paper fail as printed, with their right values."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.gradients import SAGA, SGD
from randprox_jax.randomizers import Importance
from randprox_jax.solvers._decoupling import SDCA, SDM, SPDHG
from tests.solvers.contract import expected_step
from tests.solvers.decoupling import reference

SQUARE, ZERO, ONE, TWICE = fn.SquaredNorm(), np.zeros(1), np.ones(1), np.ones((2, 1))


def compiled(function):
    return jax.jit(function)()


def at_zero(stepper):
    x, u = stepper.problem.start()
    return stepper.guarantee(types.SimpleNamespace(x=x, u=u))


def first_step(stepper, *start):
    return stepper.step(stepper.init(*start), jax.random.key(0))


def mean_square(solver, problem, u0, steps):
    """E |x|^2 from x = 0, exactly: every outcome acts linearly on (x, u)."""

    def matrices():
        stepper, d = solver.bind(problem), problem.like.size
        draws, probabilities = stepper.outcomes()

        def step(flat, draw):
            state = stepper.apply(stepper.init(flat[:d], flat[d:]), draw)
            return jnp.concatenate([state.x, state.u])

        linear = jax.vmap(jax.jacfwd(step), (None, 0))(jnp.zeros(d + len(u0)), draws)
        return linear, probabilities, at_zero(stepper).rate

    linear, probabilities, rate = jax.device_get(compiled(matrices))
    start = np.concatenate([np.zeros(problem.like.size), u0])
    moment = np.outer(start, start)
    for _ in range(steps):
        moment = np.einsum("j,jab,bc,jdc->ad", probabilities, linear, moment, linear)
    return np.trace(moment[: -len(u0), : -len(u0)]), rate


def test_the_dual_update_divides_by_the_step_of_its_own_block():
    """With gamma in its place, the limit would be 1."""
    problem = rp.Problem(f=SQUARE, h=fn.Linear([1.0, -1.0]), K=TWICE)
    stepper = SDM(Importance([0.25, 0.75]), gamma=0.25).bind(problem)
    state = stepper.advance(stepper.init(), jax.random.key(0), 300)
    np.testing.assert_allclose([*state.x, *state.u], [0, 1, -1], atol=1e-12)


def test_the_table_free_form_never_starts_outside_the_span_of_the_normals():
    """From v = (0, 1) the limit would be (0, -1), and pass the test of optimality."""

    def limits():
        problem = rp.Problem(f=SQUARE, h=fn.Hyperplane([1.0, 0.0]))
        stepper, outside = SDM(gamma=1.0, multipliers=False).bind(problem), jnp.array([0.5, 1.0])
        foreign = stepper.state_of(0 * outside, None, outside, ())
        states = foreign, stepper.resume(foreign), stepper.init(u0=outside)
        return [(state.v, stepper.step(state, jax.random.key(0)).x) for state in states]

    expected = [([0.5, 1], [0, -1]), ([0.5, 0], [0, 0]), ([0.5, 0], [0, 0])]
    np.testing.assert_allclose(compiled(limits), expected, atol=1e-14)


def test_the_rate_for_smooth_blocks_depends_on_the_least_probability():
    problem = rp.Problem(SQUARE, fn.L1Norm(0.0), fn.SquaredNorm([0.01, 0.09]), TWICE)
    error, rate = mean_square(SDM(Importance([0.1, 0.9]), gamma=1.0), problem, [1, 0], 20)
    assert error == pytest.approx(1.038, rel=1e-3)
    assert rate == pytest.approx(1 - 2 / 21)
    assert 1100 * (6 / 11) ** 20 < error < 2100 * rate**20


def test_the_memory_term_is_divided_by_the_batch_size_and_not_by_n():
    def measure():
        problem = rp.Problem(f=fn.LeastSquares(np.full((4, 1), 0.5), 0))
        stepper = SDM(gradient=SAGA(), gamma=1 / 5).bind(problem)
        guarantee = at_zero(stepper)
        # The remembered gradients are (1, -1, 1, -1).
        state = guarantee.state((ZERO, ZERO, jnp.array([0.5, -0.5, 0.5, -0.5])))
        return guarantee.lyapunov(state), expected_step(stepper, guarantee, state)

    # The printed weight gives 3 and then 3.25.
    np.testing.assert_allclose(np.array(compiled(measure)) * 25, [12, 10])


def test_the_prox_of_g_takes_the_step_of_the_same_iteration():
    """With the next step in it, x would leave the solution for -1/3."""
    problem = rp.Problem(f=fn.SquaredNorm(center=-1.0), g=fn.Linear(-1.0), like=1)
    state = compiled(lambda: first_step(SDM(gamma=1.0, decreasing=True).bind(problem)))
    np.testing.assert_allclose(state.x, 0, atol=1e-15)


def test_redundant_constraints_contract_only_the_sum_of_their_multipliers():
    def measure():
        stepper = SDM(gamma=1.0).bind(rp.Problem(f=SQUARE, h=fn.Point(0.0), K=TWICE))
        state, guarantee = first_step(stepper, ZERO, jnp.array([1.0, -1.0])), at_zero(stepper)
        return *state.x, *state.u, guarantee.lyapunov(state), guarantee.rate

    np.testing.assert_allclose(compiled(measure), [0, 1, -1, 0, 0.5], atol=1e-15)


def test_probabilities_in_proportion_to_row_norms_only_hurt_constraints():
    problem = rp.Problem(f=SQUARE, h=fn.Point(0.0), K=np.diag([1.0, 100.0]))
    by_norm, uniform = (
        mean_square(SDM(randomizer, gamma=1.0), problem, [1, 0.01], 60)
        for randomizer in (Importance([1 / 101, 100 / 101]), None)
    )
    assert by_norm == (pytest.approx(0.979, rel=1e-3), pytest.approx(1 - 1 / 101**2))
    assert uniform == (pytest.approx(9e-13, rel=0.1, abs=0), pytest.approx(3 / 4))


def test_psi_for_decreasing_steps_starts_from_the_step_before_the_first():
    def measure():
        problem = rp.Problem(fn.LeastSquares(np.ones((1, 1)), 0), fn.Point(0.0), (fn.Linear(0.0),))
        stepper = SDM(gradient=SGD(), decreasing=True).bind(problem)
        start = at_zero(stepper).lyapunov(stepper.init(ZERO, (ONE,)))
        return stepper.gamma, first_step(stepper, ZERO, (ONE,)).x[0] ** 2, start

    gamma, error, start = compiled(measure)
    # a = 4. Built on the first step, the bound would be 0.1024.
    np.testing.assert_allclose([gamma, error, 16 * start / 25], [0.4, 0.16, 0.16])


def test_sdm_is_sdca_only_from_the_center():
    problem = rp.Problem(f=SQUARE, h=fn.Linear(0.0), K=TWICE)
    np.testing.assert_allclose(compiled(lambda: first_step(SDCA().bind(problem), ONE)).x, 0.5)
    assert reference.sdca(1.0, ONE, [reference.unchanged] * 2, [0]) == 1


def test_spdhg_extrapolates_from_the_new_multiplier():
    """From the old one, its second iterate would be 1/2."""
    problem = rp.Problem(h=SQUARE, like=1)
    state = compiled(lambda: first_step(SPDHG(gamma=1.0, tau=1.0).bind(problem), ONE))
    np.testing.assert_allclose(state.x - state.v, 0, atol=1e-15)


def test_the_thresholds_of_a_kink_grow_with_the_step():
    """Without the step in them, the prox would be -0.5."""
    problem = rp.Problem(h=fn.L1Norm(), K=np.ones((1, 1)))
    state = compiled(lambda: first_step(SDM(gamma=2.0).bind(problem), 1.5 * ONE))
    np.testing.assert_allclose(state.x, 0, atol=1e-15)


def test_the_rate_of_the_fused_lasso():
    """lambda_min(KK') is near pi^2 / d^2, and each row has a squared norm of 2."""
    problem = rp.Problem(f=SQUARE, h=fn.L1Norm(), K=op.Difference(100))
    rate = compiled(lambda: at_zero(SDM().bind(problem)).rate)
    assert 1 - rate == pytest.approx(9.87e-4 / (2 * 99**2), rel=1e-3)
