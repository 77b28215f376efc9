"""Regression with other losses than the square, and sparse inverse covariances."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .. import functions as fn
from .._core.checks import is_valid
from .._core.dtypes import as_inexact
from .._core.types import Numbers
from ..problem import Problem
from ._arguments import Matrix
from ._design import Design
from ._likelihoods import PoissonLoss


def poisson_regression(
    A: Matrix,
    counts: Numbers,
    l2: Numbers = 0,
    l1: Numbers = 0,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
) -> Problem:
    """sum of exp(Aw + c) - counts * (Aw + c), + l2 |w|^2 / 2 + l1 |w|_1."""
    data = Design.of(A, counts, intercept, sample_weight)
    loss = PoissonLoss(as_inexact(counts), as_inexact(data.loss_weight))
    return Problem(data.l2(l2), data.l1(l1), loss, data.K)


def quantile_regression(
    A: Matrix,
    b: Numbers,
    quantile: ArrayLike = 0.5,
    l2: Numbers = 0,
    l1: Numbers = 0,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
) -> Problem:
    """sum of Pinball(quantile)(b - Aw - c) + l2 |w|^2 / 2 + l1 |w|_1."""
    data = Design.of(A, b, intercept, sample_weight)
    quantile = fn.Pinball(quantile).quantile
    # The loss of Aw + c - b has the two slopes exchanged.
    loss: fn.Function = fn.Pinball(1 - quantile)
    if data.weight is not None:
        tilt = jnp.where(is_valid(loss), 0.5 - quantile, jnp.nan)
        loss = fn.L1Norm(data.loss_weight / 2) + fn.Linear(data.loss_weight * tilt)
    return Problem(data.l2(l2), data.l1(l1), fn.Translated(loss, b), data.K)


def huber_regression(
    A: Matrix,
    b: Numbers,
    delta: Numbers = 1.0,
    l2: Numbers = 0,
    l1: Numbers = 0,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
) -> Problem:
    """sum of Huber(delta)(Aw + c - b) + l2 |w|^2 / 2 + l1 |w|_1."""
    data = Design.of(A, b, intercept, sample_weight)
    (K, b), loss = data.scaled(b, 0.5), fn.Huber(delta)
    if data.weight is not None:
        # s^2 Huber(delta)(r) is Huber(s delta)(s r). A row of zeros may have any delta.
        loss = fn.Huber(loss.delta * jnp.where(data.loss_weight > 0, data.loss_weight, 1) ** 0.5)
    return Problem(data.l2(l2), data.l1(l1), fn.Translated(loss, b), K)


def graphical_lasso(covariance: Numbers, weight: Numbers) -> Problem:
    """<covariance, X> - log det(X) + weight sum of |X[i, j]| off the diagonal.

    X is the inverse covariance, with exact zeros.
    """
    covariance = as_inexact(covariance)
    if covariance.ndim != 2 or len(covariance) != covariance.shape[1]:
        raise ValueError(f"covariance must be a square matrix, got shape {covariance.shape}")
    penalty = fn.L1Norm(fn.L1Norm(weight).weight * (np.eye(len(covariance)) == 0))
    return Problem(fn.Linear((covariance + covariance.T.conj()) / 2), penalty, fn.NegativeLogDet())
