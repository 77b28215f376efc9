"""The theorems of "Dualize, Split, Randomize" for PDDY and LiCoSGD.

`guarantee` picks RandProx's, which are stronger. These are stated here in NumPy, and checked on the
library's steps. The paper's PDDY has the state (p, u), and ours is half a step further on.
"""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import LiCoSGD, functions as fn
from randprox_jax.gradients import SAGA
from tests.gradients.shared import DIFFERENCE, L_MAX, MU, A, B, D, N, quickly
from tests.gradients.test_guarantees import TALL, X, constrained, nonsmooth

COUNT, RHO = 300, 1 / N
SLOPES = A @ X - B


def _near(center, seed):
    random = np.random.default_rng(seed)
    sizes = 10 ** random.uniform(-2, 1, size=(COUNT, 1))
    return center + sizes * random.normal(size=(COUNT, len(center)))


def _squares(v):
    return np.sum(v**2, axis=-1)


def _sigma2(table):
    return N * (table - SLOPES) ** 2 @ _squares(A)


def _dual_square(u, K, gamma, tau):
    return gamma / tau * _squares(u) - gamma**2 * _squares(u @ K)


def _steps(solver, problem, x, u, table):
    """The states after each outcome, along a leading axis."""

    @quickly
    def steps(problem, x, u, table):
        stepper = solver.bind(problem)

        def step(draw, x, u, table):
            state = stepper.init(x, u)
            return stepper.apply(type(state)(x, u, state.v, stepper.oracle.memory(table)), draw)

        return jax.vmap(lambda draw: jax.vmap(step, (None, 0, 0, 0))(draw, x, u, table))(
            stepper.outcomes().draws
        )

    return jax.device_get(steps(problem, x, u, table))


@pytest.mark.parametrize("is_linear", [False, True], ids=["Theorem 6.1", "Theorem 6.2"])
def test_licosgd(is_linear):
    (problem, solution), K = constrained(), TALL
    eta, gamma = (4 / RHO, 1 / (6 * L_MAX)) if is_linear else (2 / RHO, 1 / (8 * L_MAX))
    eigenvalues = np.linalg.eigvalsh(K.T @ K)
    tau = 0.999 / (gamma * eigenvalues[-1])
    weight = 1 + is_linear * gamma * tau * eigenvalues[1]
    x, u, table = _near(X, 0), solution.u + _near(np.zeros(D), 1) @ K.T, _near(SLOPES, 2)

    def lyapunov(x, u, table):
        dual = weight * _dual_square(u - solution.u, K, gamma, tau)
        return _squares(x - X) + dual + eta * gamma**2 * _sigma2(table)

    after = _steps(LiCoSGD(gradient=SAGA(), gamma=gamma, tau=tau), problem, x, u, table)
    expected = lyapunov(after.x, after.u, after.memory.table).mean(axis=0)
    rate = max(1 - gamma * MU, 1 - RHO / 2, 1 / weight) if is_linear else 1
    lost = 0 if is_linear else gamma * _squares((x - X) @ A.T) / 2
    assert np.all(expected + lost <= rate * lyapunov(x, u, table))


def _pddy(problem, K, dual_prox, gamma, tau, p, u, table):
    """x, and then s, p, u and the table after each outcome."""
    u = dual_prox(u + tau * (p - gamma * u @ K) @ K.T)
    x = p - gamma * u @ K
    after = _steps(rp.PDDY(gradient=SAGA(), gamma=gamma, tau=tau), problem, x, u, table)
    following = after.x + gamma * after.u @ K
    return x, following - p + x, following, u, after.memory.table


def test_pddy_theorem_5_2():
    (problem, solution), K, gamma = nonsmooth(), DIFFERENCE, 1 / (8 * L_MAX)
    tau, center = 0.999 / (3 * gamma), X + gamma * solution.u @ K

    def lyapunov(p, u, table):
        dual = _dual_square(u - solution.u, K, gamma, tau)
        return _squares(p - center) + dual + 2 / RHO * gamma**2 * _sigma2(table)

    start = _near(center, 0), _near(solution.u, 1), _near(SLOPES, 2)
    x, s, p, u, table = _pddy(problem, K, lambda v: np.clip(v, -0.7, 0.7), gamma, tau, *start)
    of_g = 0.5 * (abs(s).sum(axis=-1) - 1) - (s - X) @ [0.1, -0.3, 0.5]
    gap = _squares((x - X) @ A.T) / 2 + of_g - (u - solution.u) @ K @ X
    assert np.all((lyapunov(p, u, table) + gamma * gap).mean(axis=0) <= lyapunov(*start))


def test_pddy_theorem_b_2():
    K, gamma, mu_g, mu_conjugate = DIFFERENCE, 1 / (6 * L_MAX), 2.0, 0.5
    tau, multiplier = 0.999 / (3 * gamma), K @ X / mu_conjugate
    f = fn.LeastSquares(A, B) + fn.Linear(-(A.T @ SLOPES + mu_g * X + multiplier @ K))
    problem = rp.Problem(f, fn.SquaredNorm(mu_g), fn.SquaredNorm(1 / mu_conjugate), K)
    center = X + gamma * multiplier @ K
    primal, dual = 1 + gamma * mu_g, 1 + 2 * tau * (mu_conjugate - 3 * gamma**2 * mu_g)

    def lyapunov(p, u, table):
        own = primal * _squares(p - center) + dual * _dual_square(u - multiplier, K, gamma, tau)
        return own + 4 / RHO * gamma**2 * _sigma2(table)

    start = _near(center, 0), _near(multiplier, 1), _near(SLOPES, 2)
    _, _, *after = _pddy(problem, K, lambda v: v / (1 + tau * mu_conjugate), gamma, tau, *start)
    rate = max(1 / primal, 1 - RHO / 2, 1 / dual)
    assert np.all(lyapunov(*after).mean(axis=0) <= rate * lyapunov(*start))


def _scalar_pddy(g, k, gamma, tau):
    """u, x and p after a step from p = 0 and u = 1, for f = h = x^2 / 2."""
    problem = rp.Problem(fn.SquaredNorm(), g, fn.SquaredNorm(), np.array([[k]]))
    u = (1 - tau * gamma * k**2) / (1 + tau)
    x = -gamma * k * u

    @quickly
    def step(problem):
        stepper = rp.PDDY(gamma=gamma, tau=tau).bind(problem)
        return stepper.apply(stepper.init([x], [u]), ((), ()))

    after = jax.device_get(step(problem))
    return u, x, after.x[0] + gamma * k * after.u[0]


def test_theorem_b_2_is_nearly_attained():
    u, _, p = _scalar_pddy(fn.SquaredNorm(), 0.01, 1.0, 0.01)
    dual = 1 + 0.02 * (1 - 1e-4)
    ratio = (2 * p**2 + dual * (100 - 1e-4) * u**2) / (dual * (100 - 1e-4))
    np.testing.assert_allclose((1 / dual, ratio), (0.980394, 0.980295), atol=1e-6)


def test_the_descent_lemma_needs_the_next_multiplier():
    gamma = 0.5
    u, x, p = _scalar_pddy(None, 1.0, gamma, 1.0)
    before, after = 0.25, p**2 + 0.25 * u**2

    def bound(multiplier):
        return before - 2 * gamma * ((1 - gamma) * x**2 / 2 + multiplier**2)

    np.testing.assert_allclose((after, bound(1.0), bound(u)), (0.0195, -0.754, 0.184), atol=5e-4)
