"""Small problems that the checks share, and the instances on which a rate is attained."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op, verify
from randprox_jax.randomizers import Bernoulli, Minibatch
from tests.verify.printed import HalfStep

_random = np.random.default_rng(0)
A, B = _random.normal(size=(6, 4)), _random.normal(size=6)
FLAT = A[:, :2] @ _random.normal(size=(2, 4))
WIDE, TALL = _random.normal(size=(3, 4)), _random.normal(size=(5, 4))
REDUNDANT = np.vstack([WIDE, WIDE[:1] + WIDE[1:2]])
POINTS, WEIGHTS = _random.normal(size=(3, 4)), _random.uniform(0.5, 2, size=(3, 4))
FEASIBLE = POINTS[0]
ONE, TWICE = np.ones((1, 1)), np.ones((2, 1))


def check(problem, solver, **options):
    """`verify.check` with short runs."""
    defaults = {"key": jax.random.key(0), "seeds": 64, "steps": 50}
    return verify.check(problem, solver, **{**defaults, **options})


def square(weight=1.0):
    return fn.SquaredNorm(weight)


def smooth():
    """f is strongly convex, g is not smooth, and h is."""
    return rp.Problem(fn.LeastSquares(A, B), fn.L1Norm(0.3), fn.Huber(0.5), TALL)


def nonsmooth(data=FLAT):
    """Neither g nor h is smooth, and by default nothing is strongly convex."""
    return rp.Problem(fn.LeastSquares(data, B), fn.L1Norm(0.3), fn.L1Norm(0.2), WIDE)


def without_g():
    """f is strongly convex, and K has full row rank."""
    return rp.Problem(fn.LeastSquares(A, B), h=fn.L1Norm(0.2), K=WIDE)


def constrained(data=A):
    """Redundant equations, so that the multiplier is not unique."""
    return rp.Problem(fn.LeastSquares(data, B), h=fn.Point(REDUNDANT @ FEASIBLE), K=REDUNDANT)


def lasso():
    return rp.Problem(fn.LeastSquares(A, B), h=fn.L1Norm(0.5))


def federated():
    return rp.Problem(fn.Stacked(fn.SquaredNorm, WEIGHTS, POINTS), h=fn.Consensus())


def sum_of(make, *arrays, g=None):
    return rp.Problem(g=g, h=fn.Stacked(make, *arrays), K=op.Replicate(3), like=4)


class Tight(NamedTuple):
    """An instance whose solution is zero, its proven rate, and the worst ratio by hand."""

    words: str
    build: Callable
    rate: float
    ratio: float | None = None


def _coin(tau=0.5):
    return rp.RandProx(Bernoulli(0.5), gamma=1.0, tau=tau)


def _one_block():
    return rp.RandProx(Minibatch(1), gamma=1.0, tau=0.5)


def _half_step(problem):
    return problem, HalfStep(rp.PDDY(gamma=1.0, tau=0.01).bind(problem))


class _Pinned(fn.Function):
    """x^2 / 2 plus the indicator of {0}."""

    strong_convexity = property(lambda self: 1.0)
    is_indicator = property(lambda self: True)

    def __call__(self, x):
        return fn.Point(0.0)(x)

    def prox(self, v, step=1.0):
        return 0 * v


TIGHT = {
    "Theorems 1 and 5": Tight(
        "f = h = sq, K = [1; 1], one of two blocks",
        lambda: (rp.Problem(square(), h=square(), K=TWICE), _one_block()),
        3 / 4,
    ),
    "Theorem 1, primal term": Tight(
        "f = (x² + 4y²)/2, h = sq, K = [0 1], PDDY",
        lambda: (
            rp.Problem(square(np.array([1.0, 4.0])), h=square(), K=np.array([[0.0, 1.0]])),
            rp.PDDY(gamma=0.25, tau=4.0),
        ),
        9 / 16,
    ),
    "Theorems 2 and 3": Tight(
        "f = h = sq, Bernoulli(1/2)",
        lambda: (rp.Problem(square(), h=square(), K=ONE), _coin()),
        5 / 8,
    ),
    "Theorem 4": Tight(
        "f = sq, one of two equations",
        lambda: (
            rp.Problem(square(), h=fn.Point(0.0), K=np.array([[1, 0], [0.6, 0.8]])),
            _one_block(),
        ),
        9 / 10,
    ),
    "Theorem 4, rank deficient": Tight(
        "f = sq, x = 0 stated twice, Bernoulli(1/2)",
        lambda: (rp.Problem(square(), h=fn.Point(0.0), K=TWICE), _coin(0.25)),
        3 / 4,
    ),
    "Theorem 6": Tight(
        "f = sq, x = y, RandPriLiCo",
        lambda: (
            rp.Problem(square(), h=fn.Point(0.0), K=np.array([[1.0, -1.0]])),
            rp.RandPriLiCo(Bernoulli(0.5), gamma=1.0, tau=0.25),
        ),
        3 / 4,
    ),
    "Theorem 7": Tight(
        "g = h = sq, K = [1; 1], one of two blocks",
        lambda: (rp.Problem(g=square(), h=square(), K=TWICE), _one_block()),
        3 / 4,
    ),
    "Theorem 7, with 1 + 2 gamma mu_g": Tight(
        "g = h = sq, Chambolle-Pock",
        lambda: (rp.Problem(g=square(), h=square(), K=ONE), rp.ChambollePock(gamma=1.0, tau=1.0)),
        1 / 3,
    ),
    "Theorem 8": Tight(
        "g = sq + the indicator of {0}, h = sq, RandProxADMM",
        lambda: (
            rp.Problem(g=_Pinned(), h=square(), like=1),
            rp.RandProxADMM(Bernoulli(0.5), gamma=1.0),
        ),
        3 / 4,
    ),
    "Theorem 9": Tight(
        "the same with f = sq, RandProxDY",
        lambda: (
            rp.Problem(square(), _Pinned(), square(), like=1),
            rp.RandProxDY(Bernoulli(0.5), gamma=1.0),
        ),
        3 / 4,
    ),
    "Theorem 10": Tight(
        "two clients with f = sq, Scaffnew",
        lambda: (
            rp.Problem(fn.Stacked(fn.SquaredNorm, np.ones((2, 1))), h=fn.Consensus(), like=(2, 1)),
            rp.Scaffnew(0.5, gamma=1.0),
        ),
        3 / 4,
    ),
}

NEARLY_TIGHT = {
    "Theorem 6.2": Tight(
        "f = sq, x = 0, LiCoSGD as PD3O",
        lambda: (rp.Problem(square(), h=fn.Point(0.0), K=ONE), rp.PD3O(gamma=1.0, tau=0.01)),
        1 / 1.01,
        0.989902,
    ),
    "Theorem B.1": Tight(
        "f = h = sq, K = 0.01, PD3O",
        lambda: (rp.Problem(square(), h=square(), K=0.01 * ONE), rp.PD3O(gamma=1.0, tau=0.01)),
        # The library adds gamma tau K^2 to the 2 tau mu_c of the paper.
        1 / (1.02 + 1e-6),
        0.980295,
    ),
    "Theorem B.2": Tight(
        "f = g = h = sq, K = 0.01, PDDY",
        lambda: _half_step(rp.Problem(square(), square(), square(), 0.01 * ONE)),
        1 / (1 + 0.02 * (1 - 1e-4)),
        0.980295,
    ),
}
