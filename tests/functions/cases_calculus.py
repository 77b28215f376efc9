"""The calculus rules, on functions whose own cases are elsewhere."""

import cvxpy as cp
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case

CENTER = np.array([0.3, -1.7, 0.1, 2.9])
SCALES = np.array([0.3, -1.7, 0.7, 3.1])
WEIGHTS = np.array([0.5, 1.5, 0.25])
CENTERS = np.array([[0.5, -1.0], [0.25, 2.0], [-1.5, 0.75]])
SHIFT = "adding the center back rounds at the size of the center"


def smoothed_norm(x, weight, smoothing):
    y = cp.Variable(4)
    return weight * cp.norm2(y) + cp.sum_squares(x - y) / (2 * smoothing)


def distance_to_box(x, lower, upper, measure=cp.norm2):
    y = cp.Variable(4)
    return measure(x - y), [lower <= y, y <= upper]


CASES = [
    Case(
        "multiple",
        lambda factor, delta: factor * fn.Huber(delta),
        (2.3, 0.7),
        like=4,
        cvxpy=lambda x, factor, delta: factor * cp.sum(cp.huber(x, delta)) / 2,
    ),
    Case(
        "translated and dilated box",
        lambda center, scale: fn.Translated(fn.Dilated(fn.Box(-0.3, 0.7), scale), center),
        (CENTER, SCALES),
        like=4,
        cvxpy=lambda x, center, scale: [(x - center) / scale >= -0.3, (x - center) / scale <= 0.7],
        cancels=SHIFT,
    ),
    Case(
        "ball far from the origin",
        lambda radius, center: fn.Translated(fn.L2Ball(radius), center),
        (0.3, 30 * CENTER),
        like=4,
        cvxpy=lambda x, radius, center: [cp.norm2(x - center) <= radius],
    ),
    Case(
        "dilated ridge",
        lambda weight, scale: fn.Dilated(fn.SquaredNorm(weight), scale),
        (0.7, SCALES),
        like=4,
        cvxpy=lambda x, weight, scale: weight * cp.sum_squares(x / scale) / 2,
    ),
    Case(
        "norm with a tilt and two quadratics",
        lambda c, first, second: (
            first * fn.SquaredNorm(1.0, CENTER)
            + fn.L2Norm()
            + fn.Linear(c)
            + fn.SquaredNorm(second)
        ),
        (SCALES / 4, 0.7, 0.3),
        like=4,
        cvxpy=lambda x, c, first, second: (
            cp.norm2(x)
            + c @ x
            + (first * cp.sum_squares(x - CENTER) + second * cp.sum_squares(x)) / 2
        ),
    ),
    Case(
        "smooth sum",
        lambda delta, weight: fn.Huber(delta) + fn.Logistic(np.sign(SCALES), weight),
        (0.7, 2.3),
        like=4,
        value=lambda x, delta, weight: np.sum(
            cp.huber(x, delta).value / 2 + weight * np.logaddexp(0, -np.sign(SCALES) * x)
        ),
    ),
    Case(
        "separable sum",
        lambda weight, center: fn.SeparableSum(
            {"a": fn.L1Norm(weight), "b": fn.SquaredNorm(0.7, center)}
        ),
        (WEIGHTS, CENTERS),
        like={"a": (3,), "b": (3, 2)},
        cvxpy=lambda x, weight, center: (
            weight @ cp.abs(x["a"]) + 0.7 * cp.sum_squares(x["b"] - center) / 2
        ),
    ),
    Case(
        "stacked norms",
        lambda weights, centers: fn.Stacked(
            lambda weight, center: fn.Translated(fn.L2Norm(weight), center), weights, centers
        ),
        (WEIGHTS, CENTERS),
        like=(3, 2),
        cvxpy=lambda x, weights, centers: weights @ cp.norm(x - centers, 2, axis=1),
    ),
    Case(
        "stacked ridges on a tree",
        lambda weights, center: fn.Stacked(lambda weight: fn.SquaredNorm(weight, center), weights),
        (WEIGHTS, 0.7),
        like=((3,), (3, 2)),
        cvxpy=lambda x, weights, center: (
            weights @ (cp.square(x[0] - center) + cp.sum(cp.square(x[1] - center), axis=1)) / 2
        ),
    ),
    Case(
        "rows in a ball",
        lambda radius: fn.SumAlongAxis(fn.L2Ball(radius)),
        (0.7,),
        like=(3, 2),
        cvxpy=lambda x, radius: [cp.norm(x, 2, axis=1) <= radius],
    ),
    Case(
        "columns with weights",
        lambda weights: fn.SumAlongAxis(fn.L1Norm(weights), axis=-1),
        (WEIGHTS,),
        like=(3, 2),
        cvxpy=lambda x, weights: cp.sum(weights @ cp.abs(x)),
    ),
    Case(
        "envelope of a norm",
        lambda weight, smoothing: fn.MoreauEnvelope(fn.L2Norm(weight), smoothing),
        (2.5, 0.5),
        like=4,
        cvxpy=smoothed_norm,
        kinks=[np.array([0.75, 1.0, 0, 0])],
    ),
    Case(
        "distance",
        lambda lower, upper: fn.Distance(fn.Box(lower, upper)),
        (-0.3, 0.7),
        like=4,
        cvxpy=distance_to_box,
    ),
    Case(
        "squared distance",
        lambda lower, upper: fn.MoreauEnvelope(fn.Box(lower, upper)),
        (-0.3, 0.7),
        like=4,
        cvxpy=lambda x, *bounds: distance_to_box(x, *bounds, lambda d: cp.sum_squares(d) / 2),
    ),
    Case(
        "support function",
        lambda lower, upper: fn.Box(lower, upper).conjugate(),
        (CENTER - 1, CENTER + 0.5),
        like=4,
        cvxpy=lambda x, lower, upper: cp.sum(
            cp.maximum(cp.multiply(lower, x), cp.multiply(upper, x))
        ),
    ),
]
