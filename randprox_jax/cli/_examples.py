"""Small random problems, among which every method finds one of its form."""

from collections.abc import Callable

import numpy as np

from .. import functions as fn
from ..problem import Problem

_SAMPLES, _VARIABLES, _EQUATIONS, _CLIENTS = 12, 4, 3, 3


def examples(seed: int) -> dict[str, Callable[[], Problem]]:
    """Each is strongly convex, and the earlier ones give more methods a linear rate."""
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(_SAMPLES, _VARIABLES)), random.normal(size=_SAMPLES)
    C, d = random.normal(size=(_EQUATIONS, _VARIABLES)), random.normal(size=_EQUATIONS)
    center, labels = random.normal(size=_VARIABLES), np.where(b > 0, 1.0, -1.0)
    shares = random.normal(size=(_CLIENTS, *A.shape)), random.normal(size=(_CLIENTS, _SAMPLES))
    return {
        "huber-regression": lambda: Problem(f=fn.LeastSquares(A, b), h=fn.Huber(0.2)),
        "logistic": lambda: Problem(g=fn.SquaredNorm(), h=fn.Logistic(labels), K=A),
        "two-proxes": lambda: Problem(g=fn.SquaredNorm(center=center), h=fn.Huber(0.2)),
        "constrained": lambda: Problem(f=fn.LeastSquares(A, b), h=fn.Point(d), K=C),
        "projection": lambda: Problem(f=fn.SquaredNorm(center=center), h=fn.Point(d), K=C),
        "federated": lambda: Problem(f=fn.Stacked(fn.LeastSquares, *shares), h=fn.Consensus()),
        "lasso": lambda: Problem(f=fn.LeastSquares(A, b), h=fn.L1Norm()),
    }
