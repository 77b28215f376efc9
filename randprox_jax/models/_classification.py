"""Linear classifiers. The loss is the term h, so each sample is a block that can be drawn."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .. import functions as fn, operators as op
from .._core.dtypes import as_inexact
from .._core.types import Numbers
from ..operators import Dense, Entries, Sparse, array_module
from ..problem import Problem
from ._arguments import Matrix, columns, is_left_out


def logistic_regression(
    A: Matrix, labels: Numbers, l2: Numbers = 0, l1: Numbers = 0, intercept: bool = False
) -> Problem:
    """sum of log(1 + exp(-labels * (Aw + c))) + l2 |w|^2 / 2 + l1 |w|_1, for labels -1 and 1.

    With `intercept`, x is w followed by c. Without, x is w and c is 0.
    """
    K = _with_ones(op.as_operator(A)) if intercept else A
    f = None if is_left_out(l2) else fn.SquaredNorm(_weights("l2", l2, K, intercept))
    g = None if is_left_out(l1) else fn.L1Norm(_weights("l1", l1, K, intercept))
    return Problem(f, g, fn.Logistic(labels), K)


def svm(A: Matrix, labels: Numbers, l2: ArrayLike, intercept: bool = False) -> Problem:
    """sum of max(0, 1 - labels * (Aw + c)) + l2 |w|^2 / 2, for labels -1 and 1.

    With `intercept`, x is w followed by c. Without, x is w and c is 0.
    """
    K = _with_ones(op.as_operator(A)) if intercept else A
    return Problem(f=fn.SquaredNorm(_weights("l2", l2, K, intercept)), h=fn.Hinge(labels), K=K)


def _weights(name: str, weight: Numbers, K: Matrix, intercept: bool) -> Numbers:
    """A penalty's weight on each entry of x, which is 0 on an intercept."""
    if not intercept:
        return weight
    weight, width = as_inexact(weight), columns(K) - 1
    if jnp.shape(weight) not in ((), (width,)):
        raise ValueError(f"{name} must be one number or {width}, got shape {jnp.shape(weight)}")
    return jnp.pad(jnp.broadcast_to(weight, width), (0, 1))


def _with_ones(A: op.Operator) -> op.Operator:
    """The matrix with a last column of ones, as dense or as sparse as it was."""
    if isinstance(A, Dense):
        return Dense(jnp.pad(A.matrix, ((0, 0), (0, 1)), constant_values=1))
    A = A.as_sparse(A.domain())
    (height, width), xp = A.shape, array_module(A.row_indices, A.column_indices)
    entries = Entries.of(
        jnp.pad(A.values, (0, height), constant_values=1),
        xp.concatenate([xp.asarray(A.row_indices), xp.arange(height)]),
        xp.concatenate([xp.asarray(A.column_indices), xp.full(height, width)]),
    )
    return Sparse.from_entries(entries, (height, width + 1))
