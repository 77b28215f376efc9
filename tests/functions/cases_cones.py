"""Slabs, cones and log-sum-exp."""

import cvxpy as cp
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case

NORMAL = np.array([0.5, -1.5, 0.0, 2.0, 0.25])
TREE_NORMAL = {"a": np.array([0.5 + 1j, -2j]), "b": np.array([[0.3 - 0.7j]])}
EXPONENTS = np.array([0.2, 0.5, 0.8])


def complex_halfspace(x, normal, offset):
    return [sum(cp.sum(cp.real(cp.multiply(np.conj(normal[k]), x[k]))) for k in x) <= offset]


def rotated(x):
    return [cp.quad_over_lin(x[2:], x[0]) <= 2 * x[1]]


def wide_power_cone(x, exponent):
    radius = cp.Variable()
    return [cp.norm(x[2:]) <= radius, cp.PowCone3D(x[0], x[1], radius, exponent)]


CASES = [
    Case(
        "hyperplane",
        fn.Hyperplane,
        (NORMAL, 0.75),
        cvxpy=lambda x, normal, offset: [normal @ x == offset],
        kinks=[NORMAL, np.array([1.5, 0, 0, 0, 0])],
    ),
    Case(
        "halfspace on a complex tree",
        fn.Halfspace,
        (TREE_NORMAL, -0.4),
        like={"a": (2,), "b": (1, 1)},
        complex=True,
        cvxpy=complex_halfspace,
    ),
    Case(
        "slab",
        fn.Slab,
        (NORMAL, -0.5, 1.25),
        like=(2, 5),
        cvxpy=lambda x, a, lower, upper: [lower <= cp.sum(x @ a), cp.sum(x @ a) <= upper],
    ),
    Case(
        "second-order cone",
        fn.SecondOrderCone,
        like=(2, 3),
        cvxpy=lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]],
        kinks=[np.array([[5.0, 3, 4], [-5, 3, 4]]), np.array([[0.0, 3, 4], [-2, 0, 0]])],
    ),
    Case(
        "rotated second-order cone",
        fn.RotatedSecondOrderCone,
        like=4,
        cvxpy=rotated,
        kinks=[np.array([2.0, -1, 0, 0]), np.array([0.0, 0, 3, 4]), np.array([1.0, 2, 2, 0])],
    ),
    Case(
        "exponential cone",
        fn.ExponentialCone,
        like=(3, 3),
        cvxpy=lambda x: [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])],
        kinks=[np.array([[0.0, 1, 1], [-1, 0, 2], [0, -1, 2]]), np.diag([2.0, 2, -2])],
    ),
    Case(
        "dual exponential cone",
        fn.DualExponentialCone,
        like=3,
        cvxpy=lambda x: [cp.ExpCone(x[0] - x[1], -x[0], x[2])],
    ),
    Case(
        "power cone",
        fn.PowerCone,
        (EXPONENTS,),
        like=(3, 3),
        cvxpy=lambda x, exponents: [cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], exponents)],
        kinks=[np.tile([2.0, -1, 0], (3, 1)), np.tile([0.0, 0, 2], (3, 1))],
    ),
    Case("wide power cone", fn.PowerCone, (0.3,), like=4, cvxpy=wide_power_cone),
    Case(
        "log-sum-exp",
        fn.LogSumExp,
        like=(2, 4),
        cvxpy=lambda x: cp.sum(cp.log_sum_exp(x, axis=1)),
    ),
]
