"""Cones and slabs."""

import cvxpy as cp
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case

CENTER = np.array([0.5, -1.5, 0.0, 2.0, 0.25])

CASES = [
    Case(
        "example ridge",
        fn.SquaredNorm,
        (0.7, CENTER),
        cvxpy=lambda x, weight, center: weight * cp.sum_squares(x - center) / 2,
    ),
    Case(
        "example point", fn.Point, (CENTER * (1 + 2j),), complex=True, cvxpy=lambda x, b: [x == b]
    ),
    Case(
        "example linear on a tree",
        fn.Linear,
        (0.3,),
        like={"a": (2,), "b": (2, 2)},
        value=lambda x, c: c * (x["a"].sum() + x["b"].sum()),
        prox=lambda v, step, c: {key: v[key] - step * c for key in v},
    ),
]
