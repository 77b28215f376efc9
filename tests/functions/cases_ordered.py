"""Functions whose prox needs a threshold, a sort, or the runs of a vector."""

import cvxpy as cp
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case

RANKS = np.array([1.6, 1.1, 0.9, 0.4, 0.1])
LINKS = np.array([0.7, 0.2, 1.9, 0.6, 1.2, 0.4])


def sum_largest(x, k, weight):
    level = cp.Variable()
    return weight * (k * level + cp.sum(cp.pos(x - level)))


def sorted_norm(x, weights):
    drops = weights - np.r_[weights[1:], 0]
    return sum(drop * cp.sum_largest(cp.abs(x), i + 1) for i, drop in enumerate(drops))


def pair_support_norm(x, weight):
    """The least sum of 2-norms of 2-sparse vectors that add up to x."""
    pairs = [[i, j] for j in range(x.size) for i in range(j)]
    parts = cp.Variable((len(pairs), 2))
    total = sum(np.eye(x.size)[:, pair] @ parts[row] for row, pair in enumerate(pairs))
    return weight * cp.sum(cp.norm(parts, axis=1)), [total == x]


CASES = [
    Case("simplex", fn.Simplex, (1.7,), cvxpy=lambda x, t: [x >= 0, cp.sum(x) == t]),
    Case(
        "maximum of a tree",
        fn.Maximum,
        (1.4,),
        like={"a": (3,), "b": (1, 2)},
        cvxpy=lambda x, w: w * cp.maximum(cp.max(x["a"]), cp.max(x["b"])),
    ),
    Case("1-ball", fn.L1Ball, (2.3,), cvxpy=lambda x, r: [cp.norm1(x) <= r]),
    Case(
        "complex max-norm",
        fn.LInfNorm,
        (1.6,),
        like=3,
        complex=True,
        cvxpy=lambda x, w: w * cp.max(cp.abs(x)),
    ),
    Case(
        "capped simplex",
        fn.CappedSimplex,
        (1.9, 0.8),
        cvxpy=lambda x, total, cap: [x >= 0, x <= cap, cp.sum(x) == total],
    ),
    Case("sum of the largest", fn.SumLargest, (2.4, 0.7), cvxpy=sum_largest),
    Case("squared 1-norm", fn.SquaredL1Norm, (0.6,), cvxpy=lambda x, w: w * cp.norm1(x) ** 2 / 2),
    Case("cubed norm", fn.CubedNorm, (0.8,), cvxpy=lambda x, w: w * cp.norm(x) ** 3 / 3),
    Case("sorted 1-norm", fn.SortedL1Norm, (RANKS,), cvxpy=sorted_norm),
    Case("k-support norm", lambda w: fn.KSupportNorm(2, w), (1.3,), cvxpy=pair_support_norm),
    Case(
        "total variation",
        fn.TotalVariation1D,
        (LINKS,),
        like=7,
        cvxpy=lambda x, w: w @ cp.abs(cp.diff(x)),
    ),
    Case("monotone cone", fn.MonotoneCone, like=7, cvxpy=lambda x: [cp.diff(x) >= 0]),
]
