"""Derivatives along the central path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn

random = np.random.default_rng(0)
G, E = random.normal(size=(9, 4)), random.normal(size=(1, 4))
H, C, MU = random.uniform(0.5, 1, 9), -random.uniform(0.5, 1, 9) @ G, 0.05


def central_point(c, h):
    """The minimizer of c.x - mu sum log(h - Gx) with Ex = 0, by damped Newton steps."""
    x = np.zeros(4)
    for _ in range(300):
        scaled = G / (h - G @ x)[:, None]
        system = np.block([[scaled.T @ scaled, E.T], [E, np.zeros((1, 1))]])
        step = -np.linalg.solve(system, np.append(c / MU + scaled.sum(0), 0))[:4]
        x = x + step / (1 + np.linalg.norm(scaled @ step))
    return x


def solution(c, h, smoothing):
    # The equation is stated twice, as the balances of a flow are dependent.
    problem = rp.Problem(fn.Linear(c), h=(fn.Box(upper=h), fn.Point(0.0)), K=(G, np.r_[E, -3 * E]))
    return rp.solve(problem, adjoint=rp.ImplicitAdjoint(smoothing=smoothing)).x


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_value_is_exact_and_the_derivative_is_that_of_the_barrier_problem(mode):
    def both(c, h):
        return (solution(c, h, MU),) * 2

    (in_c, in_h), x = jax.jit(mode(both, (0, 1), has_aux=True))(C, H)
    assert np.sum(abs(G @ x - H) < 1e-6) == 3
    dc, dh = random.normal(size=4), random.normal(size=9)
    ahead, behind = (central_point(C + t * dc, H + t * dh) for t in (1e-6, -1e-6))
    assert_allclose(in_c @ dc + in_h @ dh, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-7)
    assert np.linalg.norm(in_c) > 1e-3


def test_what_cannot_be_smoothed_is_refused():
    with pytest.raises(ValueError, match="smoothing must be finite and above 0"):
        rp.ImplicitAdjoint(smoothing=-1.0)

    def on_a_ball(c):
        problem = rp.Problem(fn.Linear(c), fn.L2Ball())
        return rp.solve(problem, adjoint=rp.ImplicitAdjoint(smoothing=0.1)).x.sum()

    with pytest.raises(ValueError, match="piecewise linear-quadratic"):
        jax.grad(on_a_ball)(jnp.ones(2))
