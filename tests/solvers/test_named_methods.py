"""Each named method against its own recurrence in NumPy, draw for draw."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.randomizers import Bernoulli, Minibatch, RandK
from randprox_jax.solvers import _randprox_instances as named
from tests.randomizers.tools import computed, one_step, path

random = np.random.default_rng(0)
K, C, X0, U0 = (random.normal(size=shape) for shape in ((3, 3), 3, 3, 3))
CURVATURES, CENTERS = np.array([1.0, 4, 9]), random.normal(size=(4, 3))
F, G, H = fn.SquaredNorm(CURVATURES, C), fn.Box(-0.5, 0.6), fn.L1Norm(0.7)
SQUARE = np.linalg.norm(K, 2) ** 2


def gradient(x):
    return CURVATURES * (x - C)


def prox_g(v):
    return np.clip(v, -0.5, 0.6)


def prox_h(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - 0.7 * step, 0)


def prox_conjugate(v):
    return np.clip(v, -0.7, 0.7)


def rand_2(kept, r):
    return 1.5 * r * np.isin(np.arange(3), kept)


def pddy(x, u, gamma, tau, draw):
    xh = prox_g(x - gamma * gradient(x) - gamma * K.T @ u)
    new = prox_conjugate(u + tau * K @ xh)
    return xh - gamma * K.T @ (new - u), new


def skip(x, u, gamma, tau, coin):
    xh = prox_g(x - gamma * gradient(x) - gamma * K.T @ u)
    new = prox_conjugate(u + 0.4 / (gamma * SQUARE) * K @ xh)
    return (xh - gamma / 0.4 * K.T @ (new - u), new) if coin.heads else (xh, u)


def prox_skip(x, u, gamma, tau, coin):
    xh = x - gamma * (gradient(x) + u)
    x = prox_h(xh + gamma / 0.4 * u, gamma / 0.4) if coin.heads else xh
    return x, u + 0.4 / gamma * (xh - x)


def three_terms(gradient, prox_g):
    def step(x, u, gamma, tau, kept):
        xh, s = prox_g(x - gamma * gradient(x) - gamma * u), gamma * 1.5
        d = rand_2(kept, xh - prox_h(xh + s * u, s))
        return xh - d / 1.5, u + d / (gamma * 1.5**2)

    return step


def davis_yin(gradient):
    def step(x, u, gamma, tau, draw):
        xh = prox_g(x - gamma * gradient(x) - gamma * u)
        x = prox_h(xh + gamma * u, gamma)
        return x, u + (xh - x) / gamma

    return step


def constrained(x, u, gamma, tau, kept):
    xh = x - gamma * gradient(x) - gamma * K.T @ u
    d = tau * rand_2(kept, K @ xh - C)
    return xh - gamma * K.T @ d, u + d / 1.5


def minibatch(x, u, gamma, tau, kept):
    xh, new, tau = prox_g(x - gamma * gradient(x) - gamma * u.sum(0)), u.copy(), 1 / (4 * gamma)
    new[kept] = (u + tau * xh - tau * CENTERS)[kept] / (1 + tau)
    return xh - gamma * 2 * (new - u).sum(0), new


def point_saga(x, u, gamma, tau, kept):
    (i,), s, xh, new = kept, 4 * gamma, x - gamma * u.sum(0), u.copy()
    x = (xh + s * u[i] + s * CENTERS[i]) / (1 + s)
    new[i] += (xh - x) / s
    return x, new


TERMS = {"h": fn.Stacked(lambda c: fn.SquaredNorm(center=c), CENTERS), "K": op.Replicate(4)}
METHODS = [
    (named.PDDY(), rp.Problem(F, G, H, K), pddy),
    (named.RandProxSkip(0.4), rp.Problem(F, G, H, K), skip),
    (named.ProxSkip(0.4), rp.Problem(F, h=H), prox_skip),
    (named.RandProxDY(RandK(2)), rp.Problem(F, G, H), three_terms(gradient, prox_g)),
    (named.RandProxFB(RandK(2)), rp.Problem(F, h=H), three_terms(gradient, np.copy)),
    (
        named.RandProxADMM(RandK(2)),
        rp.Problem(g=G, h=H, like=3),
        three_terms(np.zeros_like, prox_g),
    ),
    (named.DavisYin(), rp.Problem(F, G, H), davis_yin(gradient)),
    (named.ADMM(), rp.Problem(g=G, h=H, like=3), davis_yin(np.zeros_like)),
    (named.RandProxLC(RandK(2)), rp.Problem(F, h=fn.Point(C), K=K), constrained),
    (named.RandProxMinibatch(2), rp.Problem(F, G, **TERMS), minibatch),
    (named.PointSAGA(), rp.Problem(**TERMS), point_saga),
]


def name_of(value):
    return type(value).__name__ if isinstance(value, rp.Solver) else ""


@pytest.mark.parametrize(("solver", "problem", "step"), METHODS, ids=name_of)
def test_recurrence(solver, problem, step):
    x, u = X0, np.broadcast_to(U0, problem.dual_like.shape)
    gamma, tau, (_, draws), states = path(solver, problem, x, u)
    for t in range(len(states.x)):
        x, u = step(x, u, gamma, tau, jax.tree.map(lambda a, t=t: a[t], draws))
        np.testing.assert_allclose(states.x[t], x, atol=1e-11)
        np.testing.assert_allclose(states.u[t], u, atol=1e-11)


@pytest.mark.parametrize("solver", [named.ChambollePock(), named.RandProxCP(RandK(2))], ids=name_of)
def test_chambolle_pock_in_its_own_variables(solver):
    gamma, tau, (_, draws), states = path(solver, rp.Problem(g=G, h=H, K=K), X0, U0)
    xh, u = prox_g(X0 - gamma * K.T @ U0), U0
    for t in range(len(states.x)):
        d = prox_conjugate(u + tau * K @ xh) - u
        d, growth = (rand_2(draws[t], d), 1.5) if len(draws) else (d, 1)
        u = u + d / growth
        xh = prox_g(xh - gamma * K.T @ (u + d))
        np.testing.assert_allclose(states.u[t], u, atol=1e-11)
        np.testing.assert_allclose(prox_g(states.x[t] - gamma * states.v[t]), xh, atol=1e-11)


def test_the_rate_of_randomized_admm_is_attained():
    class Origin(fn.Function):
        """The indicator of 0, declared 1-strongly convex."""

        def __call__(self, x):
            return fn.Point(0.0)(x)

        def prox(self, v, step=1.0):
            return 0 * v

        @property
        def strong_convexity(self):
            return 1.0

    problem = rp.Problem(g=Origin(), h=fn.SquaredNorm(), like=1)
    solver = named.RandProxADMM(Bernoulli(0.5), gamma=1.0)
    figures = one_step(solver, problem, ([0.0], [0.0]), [0.0], [1.0])
    np.testing.assert_allclose(figures, (3 / 4, 8, 6))


def test_default_probability_is_the_least_that_keeps_the_rate():
    def tuned(solver, *terms):
        return computed(lambda: solver.bind(rp.Problem(*terms)).randomizer.p)

    assert tuned(named.ProxSkip(), F, None, H) == pytest.approx(2 * 3 / (9 + 1))
    assert tuned(named.ProxSkip(), fn.SquaredNorm([0.0, 1]), None, H) == 0.1
    # With a smooth h and a K, the two terms of the rate meet.
    p, gamma = tuned(named.RandProxSkip(), 0.01 * F, G, fn.SquaredNorm(0.002), K), 2 / 0.1
    tau = p / (gamma * SQUARE)
    assert p * 2 * tau / (0.002 + 2 * tau) == pytest.approx(1 - 0.8**2)


def test_moving_strong_convexity_into_g_changes_point_saga():
    def first_step(problem):
        return path(named.PointSAGA(gamma=0.5), problem, [1.0], steps=1)[-1].x[0, 0]

    terms = {"K": op.Replicate(2), "like": 1}
    assert first_step(rp.Problem(h=fn.SquaredNorm(2.0), **terms)) == pytest.approx(1 / 3)
    moved = rp.Problem(g=fn.SquaredNorm(2.0), h=fn.SquaredNorm(), **terms)
    assert first_step(moved) == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("solver", "problem", "reason"),
    [
        (named.ProxSkip(), rp.Problem(F, G, H), "without g"),
        (named.ProxSkip(), rp.Problem(F, h=H, K=K), "K to be the identity"),
        (named.RandProxFB(), rp.Problem(F, G, H), "without g"),
        (named.RandProxFB(), rp.Problem(F, h=H, K=K), "K to be the identity"),
        (named.RandProxDY(), rp.Problem(F, G, H, K), "K to be the identity"),
        (named.DavisYin(), rp.Problem(F, G, H, K), "K to be the identity"),
        (named.RandProxCP(), rp.Problem(F, G, H, K), "without f"),
        (named.ChambollePock(), rp.Problem(F, G, H, K), "without f"),
        (named.RandProxADMM(), rp.Problem(F, G, H), "without f"),
        (named.ADMM(), rp.Problem(g=G, h=H, K=K), "K to be the identity"),
        (named.RandProxLC(), rp.Problem(F, h=H, K=K), "subject to Kx = b"),
        (named.RandProxLC(Minibatch(1)), rp.Problem(F, G, fn.Point(C), K), "no g"),
        (named.PointSAGA(), rp.Problem(F, **TERMS), "multiples of the squared norm"),
        (named.RandProxFL(), rp.Problem(F, h=H), "Consensus"),
        (named.Scaffnew(), rp.Problem(F, G, fn.Consensus()), "no g"),
    ],
    ids=name_of,
)
def test_a_problem_of_another_form_is_refused(solver, problem, reason):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} needs .*{reason}"):
        solver.bind(problem)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: named.RandProxSkip(0.0), r"RandProxSkip: p must lie in \(0, 1\]"),
        (lambda: named.Scaffnew([0.5, 0.5]), "Scaffnew: p must be a scalar"),
        (lambda: named.RandProxFB(0.5), "randomizer must be one of"),
        (lambda: named.ADMM(gamma=-1.0), "gamma must be finite and above 0"),
        (lambda: named.PDDY(gradient="saga"), "gradient must be one of"),
    ],
)
def test_bad_arguments_are_refused_at_once(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
