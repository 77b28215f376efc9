"""Default and checked steps, and the errata of "Dualize, Split, Randomize"."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import PD3O, CondatVu, LiCoSGD, functions as fn
from randprox_jax._core.checks import is_valid
from randprox_jax._core.dtypes import inexact_leaves
from randprox_jax.gradients import SAGA, SGD, Exact, LooplessSVRG
from tests.gradients.shared import DIFFERENCE, L_MAX, MU, A, B, L, quickly
from tests.solvers.contract import expected_step

SQUARED_NORM = 3.0
ORIGIN = SimpleNamespace(x=np.zeros(1), u=np.zeros(1))


def _fused_lasso(dtype=float):
    data, targets, K = (array.astype(dtype) for array in (A, B, DIFFERENCE))
    return rp.Problem(fn.LeastSquares(data, targets), fn.L1Norm(0.5), fn.L1Norm(0.7), K)


def _lasso():
    return rp.Problem(fn.LeastSquares(A, B), fn.L1Norm(0.5))


def _constrained_square():
    return rp.Problem(fn.SquaredNorm(), h=fn.Point(0.0), like=1)


@pytest.mark.parametrize(
    ("solver", "build", "gamma", "tau"),
    [
        (rp.PDDY(gradient=SAGA()), _fused_lasso, 1 / (8 * L_MAX), 8 * L_MAX / SQUARED_NORM),
        (rp.PDDY(gradient=LooplessSVRG()), _lasso, 1 / (6 * L_MAX), 6 * L_MAX),
        (rp.PDDY(gradient=SAGA(), tau=1e-3), _fused_lasso, 1 / (8 * L_MAX), 1e-3),
        (rp.PDDY(tau=1e-3), _lasso, 2 / (L + MU), 1e-3),
        (PD3O(), _fused_lasso, 1 / L, 0.999 * L / SQUARED_NORM),
        (PD3O(SGD(), tau=1e3), _fused_lasso, 0.999 / (1e3 * SQUARED_NORM), 1e3),
        (CondatVu(), _fused_lasso, 1 / (L + L / 0.999), L / SQUARED_NORM),
        (CondatVu(gamma=1.6 / L), _fused_lasso, 1.6 / L, 0.999 * L / 16 / SQUARED_NORM),
    ],
)
def test_default_steps(solver, build, gamma, tau):
    stepper = quickly(solver.bind)(build())
    np.testing.assert_allclose((stepper.gamma, stepper.tau), (gamma, tau), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "estimator", "gamma", "tau"),
    [
        (rp.PDDY, SAGA(), 1 / (4 * L_MAX), 1e-3),
        (PD3O, SGD(), 1 / (2 * L_MAX), 1e-3),
        (PD3O, Exact(), 2 / L, 1e-3),
        (PD3O, Exact(), 0.01, 100 / SQUARED_NORM),
        (CondatVu, Exact(), 1 / (L / 2 + SQUARED_NORM), 1.0),
        (CondatVu, LooplessSVRG(), 1 / (8 * L_MAX + SQUARED_NORM), 1.0),
    ],
)
def test_steps_are_accepted_up_to_the_limit_and_no_further(method, estimator, gamma, tau):
    def accepts(gamma):
        return is_valid(method(gradient=estimator, gamma=gamma, tau=tau).bind(_fused_lasso()))

    assert quickly(jax.vmap(accepts))(gamma * np.array([0.999, 1.001])).tolist() == [True, False]


def test_an_estimator_needs_the_smoothness_of_the_terms_or_a_step():
    problem = rp.Problem(fn.FiniteSum(lambda x, b: (x[0] - b) ** 2, B), like=1)
    with pytest.raises(ValueError, match="smoothness of f is unknown"):
        PD3O(SAGA()).bind(problem)
    assert CondatVu(SAGA(), gamma=0.01).bind(problem).tau > 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CondatVu(form=3), "form must be 1 or 2"),
        (lambda: PD3O(tau=[1.0, 2.0]), "tau must be a scalar"),
        (lambda: PD3O(gamma=-1.0), "gamma must be finite and above 0"),
        (lambda: PD3O(SAGA), "gradient must be one of"),
        (lambda: LiCoSGD().bind(_lasso()), "subject to Kx = b"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    "solver",
    [
        rp.PDDY(gradient=SGD(2, lambda t: 1 / (1 + t)), tau=np.ones(2)),
        PD3O(SAGA(2), tau=np.float64(0.1)),
        CondatVu(LooplessSVRG(p=np.float64(0.1))),
    ],
)
def test_float32_stays_float32(solver):
    def results(problem):
        stepper = solver.bind(problem)
        state = stepper.advance(stepper.init(), jax.random.key(0), jnp.int32(3))
        guarantee = stepper.guarantee(state)
        return state, stepper.tau, guarantee.rate, guarantee.noise, guarantee.lyapunov(state)

    leaves = inexact_leaves(jax.eval_shape(results, _fused_lasso(np.float32)))
    assert {leaf.dtype for leaf in leaves} == {np.dtype(np.float32)}


def test_the_steps_of_pddy_make_condat_vu_diverge_and_are_refused():
    steps = {"gamma": 1.0, "tau": 0.9}
    solvers = [rp.PDDY(**steps), PD3O(**steps)]
    solvers += [CondatVu(**steps, form=form, check_steps=False) for form in (1, 2)]

    def iteration_matrix(stepper):
        def step(pair):
            state = stepper.step(stepper.init(pair[:1], pair[1:]), jax.random.key(0))
            return jnp.concatenate([state.x, state.u])

        return jax.vmap(step)(np.eye(2))

    matrices = quickly(lambda p: [iteration_matrix(s.bind(p)) for s in solvers])
    radii = abs(np.linalg.eigvals(matrices(_constrained_square()))).max(axis=1)
    np.testing.assert_allclose(radii, [0.1, 0.1, 1.430, 1.430], atol=5e-4)
    with pytest.raises(ValueError, match=r"above 0\.5, but with gamma = 1 and tau = 0\.9"):
        CondatVu(**steps).bind(_constrained_square())


def test_the_ergodic_bound_of_licosgd_starts_from_x_and_not_from_w():
    problem = rp.Problem(fn.SquaredNorm(), h=fn.Point(0.0), K=np.array([[0.0, 1.0]]))
    x0, gamma = np.array([1.0, 0.0]), 0.5
    stepper = quickly(LiCoSGD(gamma=gamma, tau=1.0).bind)(problem)
    x1 = np.asarray(quickly(lambda: stepper.step(stepper.init(x0), jax.random.key(0)).x)())
    divergence, w0 = np.sum(((x0 + x1) / 2) ** 2) / 2, x0 - gamma * x0
    assert divergence == 9 / 32
    assert w0 @ w0 / (2 * gamma) < divergence <= x0 @ x0 / (2 * gamma)


def test_pddy_has_a_rate_where_theorem_b2_has_none():
    problem = rp.Problem(fn.SquaredNorm(), fn.SquaredNorm(), fn.SquaredNorm(), like=1)
    rate = quickly(lambda p: rp.PDDY(gamma=1.0, tau=0.5).bind(p).guarantee(ORIGIN).rate)(problem)
    np.testing.assert_allclose(rate, 0.5)


def test_plain_sgd_leaves_a_solution_and_the_noise_accounts_for_it():
    centers = np.array([[1.0, 0.0], [-1.0, 0.0]])
    f = fn.FiniteSum(lambda x, center: jnp.sum((x - center) ** 2) / 4, centers, 0.5, 0.5)

    @quickly
    def one_step(problem):
        stepper = LiCoSGD(gradient=SGD(), gamma=0.25, tau=1.0).bind(problem)
        state = stepper.init()
        guarantee, x1 = stepper.guarantee(state), stepper.apply(state, (jnp.array([0]), ())).x
        return x1 @ x1 / 8, expected_step(stepper, guarantee, state), guarantee.noise

    problem = rp.Problem(f, h=fn.Point(0.0), K=np.array([[0.0, 1.0]]))
    np.testing.assert_allclose(one_step(problem), (1 / 128, 0.25, 0.5))


def test_a_multiplier_outside_the_range_of_k_does_not_count():
    problem = rp.Problem(fn.SquaredNorm(), h=fn.Point(0.0), K=np.ones((2, 1)))

    @quickly
    def values(problem):
        stepper = PD3O().bind(problem)
        guarantee, state = stepper.guarantee(stepper.init()), stepper.init(u0=[1.0, -1.0])
        return guarantee.rate, guarantee.lyapunov(state), stepper.apply(state, ()).u

    rate, lyapunov, u = jax.device_get(values(problem))
    assert rate < 1
    np.testing.assert_allclose([lyapunov, *u], [0, 1, -1], atol=1e-14)
