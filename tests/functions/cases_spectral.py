"""Functions of singular values and of eigenvalues."""

import cvxpy as cp
import numpy as np

from randprox_jax.functions import _matrix_norms as norms
from tests.functions.contract import Case

TIED = [2 * np.eye(3, 2), 0.3 * np.eye(3, 2)]

CASES = [
    Case(
        "nuclear norm",
        norms.NuclearNorm,
        (0.7,),
        like=(3, 2),
        cvxpy=lambda x, w: w * cp.normNuc(x),
        kinks=TIED,
    ),
    Case(
        "complex spectral ball",
        norms.SpectralBall,
        (1.4,),
        like=(2, 3),
        complex=True,
        cvxpy=lambda x, r: [cp.sigma_max(x) <= r],
        kinks=[x.T for x in TIED],
    ),
]
