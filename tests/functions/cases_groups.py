"""Norms over groups of entries, their balls, and subspaces of equal entries."""

import cvxpy as cp
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case

GROUPS = [[4, 0], [2], [5, 1, 6]]
FREE = [3, 7]
WEIGHTS = np.array([0.7, 1.6, 0.4])


def group_norm(x, weights):
    return sum(w * cp.norm(x[group]) for w, group in zip(weights, GROUPS, strict=True))


def across(x):
    return cp.norm(cp.vstack([cp.vec(leaf, order="C") for leaf in x]), axis=0)


CASES = [
    Case("2-norm", fn.L2Norm, (1.7,), cvxpy=lambda x, w: w * cp.norm(x)),
    Case(
        "2-ball on a complex tree",
        fn.L2Ball,
        (1.8,),
        like={"a": (2,), "b": (1,)},
        complex=True,
        cvxpy=lambda x, r: [cp.norm(cp.hstack([x["a"], x["b"]])) <= r],
    ),
    Case(
        "norms of rows",
        lambda w: fn.L21Norm(w, axis=-1),
        (WEIGHTS,),
        like=(3, 2),
        cvxpy=lambda x, w: w @ cp.norm(x, axis=1),
    ),
    Case(
        "norms across leaves",
        fn.L21Norm,
        (0.6,),
        like=((2, 2), (2, 2)),
        cvxpy=lambda x, w: w * cp.sum(across(x)),
    ),
    Case(
        "balls of columns",
        fn.L2InfBall,
        (WEIGHTS,),
        like=(2, 3),
        cvxpy=lambda x, r: [cp.norm(x, axis=0) <= r],
    ),
    Case("group norm", lambda w: fn.GroupNorm(GROUPS, w), (WEIGHTS,), 8, group_norm),
    Case(
        "group ball",
        lambda r: fn.GroupBall(GROUPS, r),
        (1.3,),
        like=8,
        cvxpy=lambda x, r: [x[FREE] == 0, *(cp.norm(x[group]) <= r for group in GROUPS)],
    ),
    Case(
        "sparse group norm",
        lambda w, s: fn.SparseGroupNorm(GROUPS, w, s),
        (WEIGHTS, 0.3),
        like=8,
        cvxpy=lambda x, w, s: group_norm(x, w) + s * cp.norm1(x),
    ),
    Case(
        "consensus",
        fn.Consensus,
        like={"a": (3,), "b": (3, 2)},
        cvxpy=lambda x: [leaf[1:] == leaf[:-1] for leaf in x.values()],
    ),
    Case("Hankel", fn.Hankel, like=(3, 4), cvxpy=lambda x: [x[1:, :-1] == x[:-1, 1:]]),
]
