"""Sparse and structured regression.

With `intercept`, Ax stands for Aw + c, where x is w followed by c, and the penalties are on w.
`sample_weight` multiplies the square of each residual.
"""

import dataclasses
from collections.abc import Sequence

from jaxtyping import ArrayLike

from .. import functions as fn, operators as op
from .._core.dtypes import as_inexact
from .._core.shapes import array_like
from .._core.types import Numbers
from ..operators import Dense
from ..problem import Problem
from ._arguments import Matrix
from ._design import Design

Groups = Sequence[Sequence[int]]
Weights = Numbers | None


def lasso(
    A: Matrix,
    b: Numbers,
    weight: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b|^2 / 2 + weight |x|_1."""
    data = Design.of(A, b, intercept, sample_weight)
    return Problem(f=data.least_squares(b), g=fn.L1Norm(data.penalty("weight", weight)))


def elastic_net(
    A: Matrix,
    b: Numbers,
    l2: Numbers,
    l1: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b|^2 / 2 + l2 |x|^2 / 2 + l1 |x|_1."""
    data = Design.of(A, b, intercept, sample_weight)
    f, ridge = data.least_squares(b), data.l2(l2)
    return Problem(f if ridge is None else f + ridge, data.l1(l1))


def fused_lasso(
    A: Matrix,
    b: Numbers,
    sparsity: Numbers,
    fusion: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b|^2 / 2 + sparsity |x|_1 + fusion sum of |x[i + 1] - x[i]|."""
    data = Design.of(A, b, intercept, sample_weight)
    f, g = data.least_squares(b), fn.L1Norm(data.penalty("sparsity", sparsity))
    h = fn.L1Norm(data.penalty("fusion", fusion, data.width - 1))
    if data.width == 1:
        return Problem(f, g)
    return Problem(f, g, h, op.Difference(data.width + data.intercept))


def group_lasso(
    A: Matrix,
    b: Numbers,
    groups: Groups,
    weight: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b|^2 / 2 + weight sum of |x[group]|, for disjoint groups."""
    data = Design.of(A, b, intercept, sample_weight)
    penalty = fn.GroupNorm(groups, weight)
    data.require_within_w(groups)
    return Problem(f=data.least_squares(b), g=penalty)


def overlapping_group_lasso(
    A: Matrix,
    b: Numbers,
    groups: Groups,
    weight: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b|^2 / 2 + weight sum of |x[group]|, for any groups. Each group is a block."""
    data = Design.of(A, b, intercept, sample_weight)
    K = op.SelectGroups(groups, data.width + data.intercept)
    data.require_within_w(groups)
    return Problem(data.least_squares(b), h=fn.L21Norm(weight, axis=1), K=K)


def pca_lasso(
    A: Matrix,
    b: Numbers,
    projections: Sequence[Matrix],
    sparsity: Numbers,
    weight: ArrayLike,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b|^2 / 2 + sparsity |x|_1 + weight sum of |L x| over each L in `projections`."""
    data = Design.of(A, b, intercept, sample_weight)
    g, K = fn.L1Norm(data.penalty("sparsity", sparsity)), tuple(map(data.on_w, projections))
    return Problem(data.least_squares(b), g, (fn.L2Norm(weight),) * len(K), K)


def square_root_lasso(
    A: Matrix,
    b: Numbers,
    weight: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|Ax - b| + weight |x|_1."""
    data = Design.of(A, b, intercept, sample_weight)
    K, b = data.scaled(b, 0.5)
    return Problem(
        g=fn.L1Norm(data.penalty("weight", weight)), h=fn.Translated(fn.L2Norm(), b), K=K
    )


def dantzig_selector(
    A: Matrix,
    b: Numbers,
    radius: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|x|_1, subject to |A'(Ax - b)| <= radius in every entry.

    With `intercept`, the residuals also sum to 0.
    """
    data = Design.of(A, b, intercept, sample_weight)
    (weighted, b), A = data.scaled(b, 1), data.K
    center, radius = A.adjoint(b), as_inexact(data.penalty("radius", radius))
    gram = A.T @ weighted
    if isinstance(weighted, Dense) and weighted.shape[0] >= weighted.shape[1]:
        # A'A is then no larger than A, and as a matrix it gives solvers its rows.
        gram = Dense(A.adjoint(weighted.matrix))
    g = fn.L1Norm(data.penalty("weight", 1.0))
    return Problem(g=g, h=fn.Box(center - radius, center + radius), K=gram)


def tv_l1_regression(
    A: Matrix,
    b: Numbers,
    shape: tuple[int, ...],
    sparsity: Numbers,
    smoothing: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Weights = None,
) -> Problem:
    """|A ravel(x) - b|^2 / 2 + sparsity |x|_1 + smoothing TV(x), for an image x of this shape.

    With `intercept`, x is the pair of the image and c.
    """
    ravel = op.Reshape(shape, -1)
    K = op.as_operator(A) @ ravel
    slopes: op.Operator = op.Gradient(shape)
    data = Design.of(K, b, False, sample_weight)
    if intercept:
        like = (array_like(*ravel.shape), array_like())
        image, c = op.Part(0, like), op.Part(1, like)
        K = K @ image + op.Replicate(len(K.image(like[0]))) @ c
        data, slopes, sparsity = dataclasses.replace(data, K=K), slopes @ image, (sparsity, 0.0)
    return Problem(data.least_squares(b), fn.L1Norm(sparsity), fn.L21Norm(smoothing), slopes)
