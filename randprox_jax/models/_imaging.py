"""Recovering signals, images and matrices.

TV(x) is the isotropic total variation: the sum over pixels of the 2-norm of `Gradient`.
"""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .. import functions as fn, operators as op
from .._core.dtypes import as_inexact
from .._core.shapes import describe
from .._core.types import Numbers, Vector
from ..problem import Problem


def trend_filtering(signal: Numbers, weight: Numbers, order: int = 2) -> Problem:
    """|x - signal|^2 / 2 + weight |Dx|_1, for differences D of this order; 2 gives broken lines."""
    signal = as_inexact(signal)
    K = op.Difference(len(signal), order)
    return Problem(f=fn.SquaredNorm(center=signal), h=fn.L1Norm(weight), K=K)


def tv_denoising(image: Numbers, weight: Numbers) -> Problem:
    """|x - image|^2 / 2 + weight TV(x)."""
    image = as_inexact(image)
    return Problem(f=fn.SquaredNorm(center=image), h=fn.L21Norm(weight), K=op.Gradient(image.shape))


def tv_deblurring(image: Numbers, kernel: ArrayLike, weight: Numbers) -> Problem:
    """|kernel * x - image|^2 / 2 + weight TV(x), for a periodic convolution."""
    image = as_inexact(image)
    f = fn.LeastSquares(op.Convolution(kernel, image.shape), image)
    return Problem(f, h=fn.L21Norm(weight), K=op.Gradient(image.shape))


def tv_inpainting(image: Numbers, known: ArrayLike, weight: Numbers) -> Problem:
    """|x - image|^2 / 2 over the known pixels + weight TV(x). The other pixels may hold NaN."""
    f = _misfit(image, known)
    return Problem(f, h=fn.L21Norm(weight), K=op.Gradient(f.center.shape))


def tgv_denoising(image: Numbers, first: Numbers, second: Numbers) -> Problem:
    """|y - image|^2 / 2 + first |Dy - w|_21 + second |Ew|_21: total generalized variation.

    x is the pair (y, w) of the image and a field of slopes. D is `Gradient` and E is
    `SymmetrizedGradient`.
    """
    image = as_inexact(image)
    like = (image, (image,) * image.ndim)
    y, w = op.Part(0, like), op.Part(1, like)
    return Problem(
        f=fn.SquaredNorm(weight=(1.0, 0.0), center=(image, 0.0)),
        h=(fn.L21Norm(first), fn.L21Norm(second)),
        K=(op.Gradient(image.shape) @ y - w, op.SymmetrizedGradient(image.shape) @ w),
    )


def matrix_completion(matrix: Numbers, known: ArrayLike, weight: ArrayLike) -> Problem:
    """|X - matrix|^2 / 2 over the known entries + weight |X|_nuclear. Others may hold NaN."""
    return Problem(f=_misfit(matrix, known), h=fn.NuclearNorm(weight))


def _misfit(values: Vector, known: ArrayLike) -> fn.SquaredNorm:
    values, known = as_inexact(values), jnp.asarray(known)
    if known.shape != values.shape:
        raise ValueError(f"known has shape {describe(known)}, but the data have {describe(values)}")
    return fn.SquaredNorm(weight=jnp.where(known, 1.0, 0.0), center=jnp.where(known, values, 0))
