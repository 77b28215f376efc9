"""Functions that are sums over entries, and the short expressions that make more of them."""

import cvxpy as cp
import numpy as np
from scipy import optimize, special

from randprox_jax import functions as fn
from tests.functions.contract import Case

WEIGHTS = np.array([0.5, 1.5, 0.25, 2.0, 0.75])
CENTER = np.array([0.5, -1.5, 0.125, 2.0, -0.25])
LABELS = np.array([1.0, -1.0, -1.0, 1.0, 1.0])
SOME_ZERO = np.array([3.0, 0.0, 0.5, 0.0, 7.0])
LOWER = np.array([-0.5, -np.inf, 0.25, -2.0, -np.inf])
UPPER = np.array([0.75, 0.5, np.inf, -1.5, np.inf])


def dot(weight, terms):
    return cp.sum(cp.multiply(weight, terms))


def stationary(slope, lower=-1e3):
    """The prox of a function with this derivative, by bisection on the optimality condition."""

    def prox(v, step, *parameters):
        def entry(i):
            def residual(x):
                return x - v[i] + step * slope(np.full(len(v), x), *parameters)[i]

            if residual(lower) >= 0:
                return lower
            return optimize.bisect(residual, lower, 1e3, xtol=1e-14, maxiter=200)

        return np.array([entry(i) for i in range(len(v))])

    return prox


def berhu(x, delta):
    return cp.sum(cp.abs(x) + cp.square(cp.pos(cp.abs(x) - delta)) / (2 * delta))


def power_case(exponent):
    return Case(
        f"power {exponent}",
        fn.PowerSum,
        (exponent,),
        value=lambda x, p: np.sum(np.abs(x) ** p) / p,
        prox=stationary(lambda x, p: np.sign(x) * np.abs(x) ** (p - 1)),
    )


CASES = [
    Case("zero", fn.Zero, value=lambda x: 0, prox=lambda v, step: v),
    Case("linear", fn.Linear, (CENTER,), cvxpy=lambda x, c: c @ x),
    Case("point", fn.Point, (CENTER * (1 + 2j),), complex=True, cvxpy=lambda x, b: [x == b]),
    Case(
        "squared norm",
        fn.SquaredNorm,
        (WEIGHTS, CENTER),
        cvxpy=lambda x, weight, center: dot(weight, cp.square(x - center)) / 2,
    ),
    Case(
        "1-norm",
        fn.L1Norm,
        (SOME_ZERO / 4,),
        cvxpy=lambda x, weight: dot(weight, cp.abs(x)),
        kinks=[SOME_ZERO / 4, -SOME_ZERO / 4],
    ),
    Case(
        "complex 1-norm on a tree",
        fn.L1Norm,
        ({"a": 0.7, "b": WEIGHTS[:2]},),
        like={"a": (2,), "b": (2, 2)},
        complex=True,
        value=lambda x, w: sum(np.sum(w[k] * np.abs(x[k])) for k in x),
        prox=lambda v, step, w: {
            k: np.exp(1j * np.angle(v[k])) * np.maximum(np.abs(v[k]) - step * w[k], 0) for k in v
        },
    ),
    Case("max-ball", fn.LInfBall, (WEIGHTS,), cvxpy=lambda x, radius: [cp.abs(x) <= radius]),
    Case(
        "box",
        fn.Box,
        (LOWER, UPPER),
        value=lambda x, lower, upper: 0 if np.all((lower <= x) & (x <= upper)) else np.inf,
        prox=lambda v, step, lower, upper: np.clip(v, lower, upper),
    ),
    Case("nonnegative", fn.NonNegative, like=2, cvxpy=lambda x: [x >= 0]),
    Case("nonpositive", fn.NonPositive, like=2, cvxpy=lambda x: [x <= 0]),
    Case(
        "hinge",
        lambda weight: fn.Hinge(LABELS, weight),
        (WEIGHTS,),
        cvxpy=lambda x, weight: dot(weight, cp.pos(1 - cp.multiply(LABELS, x))),
        kinks=[LABELS, LABELS * (1 - WEIGHTS)],
    ),
    Case(
        "squared hinge",
        lambda weight: fn.SquaredHinge(LABELS, weight),
        (SOME_ZERO,),
        cvxpy=lambda x, weight: dot(weight, cp.square(cp.pos(1 - cp.multiply(LABELS, x)))),
        kinks=[LABELS],
    ),
    Case(
        "logistic",
        lambda weight: fn.Logistic(LABELS, weight),
        (SOME_ZERO,),
        value=lambda x, weight: weight @ np.logaddexp(0, -LABELS * x),
        prox=stationary(lambda x, weight: -weight * LABELS * special.expit(-LABELS * x)),
        kinks=[-LABELS * SOME_ZERO / 2],
    ),
    Case(
        "huber",
        fn.Huber,
        (0.75,),
        cvxpy=lambda x, delta: cp.sum(cp.huber(x, delta)) / 2,
        kinks=[1.5 * LABELS],
    ),
    Case("berhu", fn.Berhu, (0.75,), cvxpy=berhu, kinks=[1.75 * LABELS]),
    Case(
        "epsilon-insensitive",
        fn.EpsilonInsensitive,
        (SOME_ZERO / 4,),
        cvxpy=lambda x, epsilon: cp.sum(cp.pos(cp.abs(x) - epsilon)),
        kinks=[SOME_ZERO / 4, -1 - SOME_ZERO / 4],
    ),
    Case(
        "pinball",
        fn.Pinball,
        (0.25,),
        cvxpy=lambda x, quantile: cp.sum(cp.maximum(quantile * x, (quantile - 1) * x)),
        kinks=[np.array([0.25, -0.75, 0.25, -0.75, 0])],
    ),
    Case(
        "log barrier",
        fn.LogBarrier,
        (WEIGHTS,),
        value=lambda x, weight: -weight @ np.log(x) if np.all(x > 0) else np.inf,
        prox=stationary(lambda x, weight: -weight / x, lower=1e-300),
    ),
    Case(
        "kullback-leibler",
        fn.KullbackLeibler,
        (SOME_ZERO,),
        value=lambda x, counts: np.sum(special.kl_div(counts, x)),
        prox=stationary(lambda x, counts: 1 - counts / x, lower=1e-300),
    ),
    Case(
        "negative entropy",
        fn.NegativeEntropy,
        value=lambda x: -np.sum(special.entr(x)),
        prox=stationary(lambda x: 1 + np.log(x), lower=1e-300),
    ),
    power_case(1.5),
    power_case(3.5),
    Case(
        "sum of positive parts",
        lambda weight: weight * fn.Pinball(1),
        (0.75,),
        cvxpy=lambda x, weight: weight * cp.sum(cp.pos(x)),
    ),
    Case(
        "shifted 1-norm",
        lambda weight, center: fn.Translated(fn.L1Norm(weight), center),
        (WEIGHTS, CENTER),
        cvxpy=lambda x, weight, center: dot(weight, cp.abs(x - center)),
        kinks=[CENTER, CENTER - WEIGHTS],
    ),
    Case(
        "nonnegative 1-norm",
        lambda weight: fn.NonNegative() + fn.Linear(weight),
        (0.75,),
        cvxpy=lambda x, weight: (weight * cp.sum(x), [x >= 0]),
    ),
    Case(
        "nonnegative ridge",
        lambda weight: fn.NonNegative() + fn.SquaredNorm(weight),
        (0.75,),
        cvxpy=lambda x, weight: (weight * cp.sum_squares(x) / 2, [x >= 0]),
    ),
    Case(
        "elastic net",
        lambda l1, l2: fn.L1Norm(l1) + fn.SquaredNorm(l2),
        (0.75, WEIGHTS),
        cvxpy=lambda x, l1, l2: l1 * cp.norm1(x) + dot(l2, cp.square(x)) / 2,
    ),
]
