"""Solves with the products of an accelerator, which rounds operands unless it is told not to."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.accelerators.problems import LIKE, TAPS, A, B, filtered, finite_sum, misfit

FILTER = np.array([np.convolve(unit, TAPS, "valid") for unit in np.eye(6)]).T
PROBLEMS = {
    "callable": (lambda b: rp.Problem(misfit(b), fn.L1Norm(), like=LIKE), np.eye(6)),
    "finite sum": (lambda b: rp.Problem(finite_sum(b), fn.L1Norm(), like=LIKE), np.eye(6)),
    "convolution": (lambda b: rp.Problem(misfit(b), h=fn.L1Norm(), K=filtered()), FILTER),
}


@pytest.fixture(scope="module", params=[10, 7], ids=["TF32", "bfloat16"])
def rounding(request):
    def emulated(bind):
        def rounded(*operands, precision, **parameters):
            if precision is None or lax.Precision.DEFAULT in precision:
                operands = [lax.reduce_precision(own, 8, request.param) for own in operands]
            return bind(*operands, precision=precision, **parameters)

        return rounded

    with pytest.MonkeyPatch.context() as patch:
        for primitive in (lax.dot_general_p, lax.conv_general_dilated_p):
            patch.setattr(primitive, "bind", emulated(primitive.bind))
        jax.clear_caches()
        yield
    jax.clear_caches()


def error(name, solver):
    """The relative error of x, or `inf` if the solve does not converge."""
    (build, K), x = PROBLEMS[name], cp.Variable(6)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + cp.norm1(K @ x))).solve(cp.CLARABEL)
    solution = rp.solve(build(B), solver, max_steps=5000, throw=False)
    assert solution.x.dtype == np.float32
    return abs(solution.x - x.value).max() / abs(x.value).max() if solution.success else np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [rp.PDDY(), pytest.param(rp.Auto(), marks=pytest.mark.exhaustive)],
    ids=["PDDY", "Auto"],
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_users_products_are_exact(rounding, name, solver):
    assert error(name, solver) < 1e-4


@pytest.mark.slow
def test_they_are_not_once_the_user_has_chosen_the_default(rounding):
    with jax.default_matmul_precision("default"):
        assert error("callable", rp.PDDY()) > 1e-4


def test_nothing_global_is_set():
    jaxpr = jax.make_jaxpr(lambda x: (misfit(B)(x), jnp.vdot(x, x)))(A[0])
    products = [own for own in jaxpr.eqns if own.primitive is lax.dot_general_p]
    assert [own.params["precision"] is None for own in products] == [False, True]
