"""Functions of singular values and of eigenvalues."""

import cvxpy as cp
import numpy as np

from randprox_jax import functions as fn
from tests.functions.contract import Case

TIED = [2 * np.eye(3, 2), 0.3 * np.eye(3, 2)]
SQUARE = [2 * np.eye(3), np.diag([0.5, 0.5, -1.0]), np.ones((3, 3)) + 0.2 * np.eye(3)]

CASES = [
    Case(
        "nuclear norm",
        fn.NuclearNorm,
        (0.7,),
        like=(3, 2),
        cvxpy=lambda x, w: w * cp.normNuc(x),
        kinks=TIED,
    ),
    Case(
        "complex spectral ball",
        fn.SpectralBall,
        (1.4,),
        like=(2, 3),
        complex=True,
        cvxpy=lambda x, r: [cp.sigma_max(x) <= r],
        kinks=[x.T for x in TIED],
    ),
    Case(
        "spectral norm",
        fn.SpectralNorm,
        (1.3,),
        like=(3, 3),
        cvxpy=lambda x, w: w * cp.sigma_max(x),
        kinks=SQUARE,
    ),
    Case(
        "nuclear ball",
        fn.NuclearBall,
        (2.2,),
        like=(3, 2),
        cvxpy=lambda x, r: [cp.normNuc(x) <= r],
        kinks=TIED,
    ),
    Case(
        "squares of singular values",
        lambda w: fn.OfSingularValues(fn.SquaredNorm(w)),
        (0.6,),
        like=(3, 2),
        cvxpy=lambda x, w: w * cp.sum_squares(x) / 2,
        kinks=TIED,
    ),
    Case(
        "complex eigenvalues in a box",
        lambda lower, upper: fn.OfEigenvalues(fn.Box(lower, upper)),
        (-0.4, 1.5),
        like=(2, 2),
        complex=True,
        cvxpy=lambda x, lower, upper: [x == x.H, x >> lower * np.eye(2), x << upper * np.eye(2)],
    ),
    Case(
        "PSD cone",
        fn.PSDCone,
        like=(3, 3),
        cvxpy=lambda x: [x == x.T, x >> 0],
        kinks=SQUARE,
    ),
    Case(
        "spectraplex",
        fn.Spectraplex,
        (1.8,),
        like=(3, 3),
        cvxpy=lambda x, total: [x == x.T, x >> 0, cp.trace(x) == total],
        kinks=SQUARE,
    ),
    Case(
        "negative log-determinant",
        fn.NegativeLogDet,
        (0.7,),
        like=(3, 3),
        cvxpy=lambda x, w: (-w * cp.log_det((x + x.T) / 2), [x == x.T]),
        kinks=SQUARE,
    ),
]
