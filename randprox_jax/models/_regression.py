"""Sparse and structured regression."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from .. import functions as fn, operators as op
from .._core.dtypes import as_inexact
from .._core.types import Numbers
from ..operators import Dense
from ..problem import Problem
from ._arguments import Matrix, columns

Groups = Sequence[Sequence[int]]


def lasso(A: Matrix, b: Numbers, weight: Numbers) -> Problem:
    """|Ax - b|^2 / 2 + weight |x|_1."""
    return Problem(f=fn.LeastSquares(A, b), g=fn.L1Norm(weight))


def fused_lasso(A: Matrix, b: Numbers, sparsity: Numbers, fusion: Numbers) -> Problem:
    """|Ax - b|^2 / 2 + sparsity |x|_1 + fusion sum of |x[i + 1] - x[i]|."""
    f = fn.LeastSquares(A, b)
    return Problem(f, fn.L1Norm(sparsity), fn.L1Norm(fusion), op.Difference(columns(f.operator)))


def group_lasso(A: Matrix, b: Numbers, groups: Groups, weight: Numbers) -> Problem:
    """|Ax - b|^2 / 2 + weight sum of |x[group]|, for disjoint groups."""
    return Problem(f=fn.LeastSquares(A, b), g=fn.GroupNorm(groups, weight))


def overlapping_group_lasso(A: Matrix, b: Numbers, groups: Groups, weight: Numbers) -> Problem:
    """|Ax - b|^2 / 2 + weight sum of |x[group]|, for any groups. Each group is a block."""
    f = fn.LeastSquares(A, b)
    return Problem(f, h=fn.L21Norm(weight, axis=1), K=op.SelectGroups(groups, columns(f.operator)))


def pca_lasso(
    A: Matrix, b: Numbers, projections: Sequence[Matrix], sparsity: Numbers, weight: ArrayLike
) -> Problem:
    """|Ax - b|^2 / 2 + sparsity |x|_1 + weight sum of |L x| over each L in `projections`."""
    K = tuple(projections)
    return Problem(fn.LeastSquares(A, b), fn.L1Norm(sparsity), (fn.L2Norm(weight),) * len(K), K)


def square_root_lasso(A: Matrix, b: Numbers, weight: Numbers) -> Problem:
    """|Ax - b| + weight |x|_1."""
    return Problem(g=fn.L1Norm(weight), h=fn.Translated(fn.L2Norm(), b), K=A)


def dantzig_selector(A: Matrix, b: Numbers, radius: Numbers) -> Problem:
    """|x|_1, subject to |A'(Ax - b)| <= radius in every entry."""
    A = op.as_operator(A)
    center, radius = A.adjoint(b), as_inexact(radius)
    gram = A.T @ A
    if isinstance(A, Dense) and A.matrix.shape[0] >= A.matrix.shape[1]:
        # A'A is then no larger than A, and as a matrix it gives solvers its rows.
        gram = Dense(A.adjoint(A.matrix))
    return Problem(g=fn.L1Norm(), h=fn.Box(center - radius, center + radius), K=gram)


def tv_l1_regression(
    A: Matrix, b: Numbers, shape: tuple[int, ...], sparsity: Numbers, smoothing: Numbers
) -> Problem:
    """|A ravel(x) - b|^2 / 2 + sparsity |x|_1 + smoothing TV(x), for an image x of this shape."""
    ravel = op.Select(np.arange(math.prod(shape)), shape)
    f = fn.LeastSquares(op.as_operator(A) @ ravel, b)
    return Problem(f, fn.L1Norm(sparsity), fn.L21Norm(smoothing), op.Gradient(shape))
