"""Linear classifiers. The loss is a sum over the rows of one matrix, so samples can be drawn."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .. import functions as fn
from .._core.checks import is_concrete, require_count
from .._core.concrete import staying_concrete
from .._core.dtypes import as_inexact
from .._core.types import Numbers
from ..problem import Problem
from ._arguments import Matrix
from ._design import Design
from ._likelihoods import SoftmaxLoss


def logistic_regression(
    A: Matrix,
    labels: Numbers,
    l2: Numbers = 0,
    l1: Numbers = 0,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
) -> Problem:
    """sum of log(1 + exp(-labels * (Aw + c))) + l2 |w|^2 / 2 + l1 |w|_1, for labels -1 and 1.

    With `intercept`, x is w followed by c. Without, x is w and c is 0.
    """
    data = Design.of(A, labels, intercept, sample_weight)
    return Problem(data.l2(l2), data.l1(l1), fn.Logistic(labels, data.loss_weight), data.K)


def svm(
    A: Matrix,
    labels: Numbers,
    l2: ArrayLike,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
) -> Problem:
    """sum of max(0, 1 - labels * (Aw + c)) + l2 |w|^2 / 2, for labels -1 and 1.

    With `intercept`, x is w followed by c. Without, x is w and c is 0.
    """
    data = Design.of(A, labels, intercept, sample_weight)
    ridge = fn.SquaredNorm(data.penalty("l2", l2))
    return Problem(f=ridge, h=fn.Hinge(labels, data.loss_weight), K=data.K)


def multinomial_regression(
    A: Matrix,
    labels: ArrayLike,
    l2: Numbers = 0,
    l1: Numbers = 0,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
    classes: int | None = None,
) -> Problem:
    """-sum of log(softmax(AW + c)[i, labels[i]]) + l2 |W|^2 / 2 + l1 |W|_1, for labels 0, 1, ...

    x has a column for each class, and with `intercept` a last row c. Adding one number to all of c
    changes nothing. `classes` is their number, which must be given if the labels are traced.
    """
    if classes is None:
        if not is_concrete(labels):
            raise ValueError("The labels are traced, so give the number of `classes`.")
        classes = int(np.max(labels)) + 1
    classes = require_count("classes", classes, 2)
    with staying_concrete():
        if (labels := jnp.asarray(labels)).ndim != 1:
            raise ValueError(f"labels must be a vector of classes, got shape {labels.shape}")
        targets = as_inexact(labels[:, None] == jnp.arange(classes)[None])
    data = Design.of(A, targets, intercept, sample_weight)
    f = fn.Composed(SoftmaxLoss(targets, as_inexact(data.loss_weight)), data.K)
    ridge = data.l2(l2)
    return Problem(f if ridge is None else f + ridge, data.l1(l1))
