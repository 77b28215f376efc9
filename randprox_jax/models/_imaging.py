"""Recovering signals, images and matrices.

TV(x) is the isotropic total variation: the sum over pixels of the 2-norm of `Gradient`. With
`channel_axis`, no differences are taken along that axis, and one norm spans all the channels of a
pixel, so that their edges fall together.
"""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .. import functions as fn, operators as op
from .._core.dtypes import as_inexact
from .._core.shapes import describe
from .._core.types import Numbers, Vector
from ..operators import AxisLast
from ..problem import Problem


class _Grid:
    """The axes of an image that are space. Operators see the channels after them."""

    def __init__(self, shape: tuple[int, ...], channel_axis: int | None):
        self.shape, self._move, self._coupled = shape, None, [0]
        if channel_axis is None:
            return
        if len(shape) < 2 or channel_axis not in range(-len(shape), len(shape)):
            raise ValueError(
                "channel_axis must be one axis of an image with at least two, "
                f"got {channel_axis!r} for shape {shape}"
            )
        axis = int(channel_axis) % len(shape)
        # A norm counts the parts of a gradient as its axis 0.
        self.shape, self._coupled = shape[:axis] + shape[axis + 1 :], [0, len(shape)]
        self._move = None if axis == len(self.shape) else AxisLast(shape, axis)

    def arranged(self, image: Vector) -> Vector:
        return image if self._move is None else self._move(image)

    def applied(self, K: op.Operator) -> op.Operator:
        return K if self._move is None else K @ self._move

    @property
    def gradient(self) -> op.Operator:
        return self.applied(op.Gradient(self.shape))

    def norm(self, weight: Numbers) -> fn.Function:
        return fn.L21Norm(weight, self._coupled)


def trend_filtering(signal: Numbers, weight: Numbers, order: int = 2) -> Problem:
    """|x - signal|^2 / 2 + weight |Dx|_1, for differences D of this order; 2 gives broken lines."""
    signal = as_inexact(signal)
    K = op.Difference(len(signal), order)
    return Problem(f=fn.SquaredNorm(center=signal), h=fn.L1Norm(weight), K=K)


def tv_denoising(image: Numbers, weight: Numbers, *, channel_axis: int | None = None) -> Problem:
    """|x - image|^2 / 2 + weight TV(x). Channels, such as colors, are coupled in each pixel."""
    image = as_inexact(image)
    grid = _Grid(image.shape, channel_axis)
    return Problem(f=fn.SquaredNorm(center=image), h=grid.norm(weight), K=grid.gradient)


def tv_deblurring(
    image: Numbers, kernel: ArrayLike, weight: Numbers, *, channel_axis: int | None = None
) -> Problem:
    """|kernel * x - image|^2 / 2 + weight TV(x), for a periodic convolution of each channel."""
    image = as_inexact(image)
    grid = _Grid(image.shape, channel_axis)
    f = fn.LeastSquares(grid.applied(op.Convolution(kernel, grid.shape)), grid.arranged(image))
    return Problem(f, h=grid.norm(weight), K=grid.gradient)


def tv_inpainting(
    image: Numbers, known: ArrayLike, weight: Numbers, *, channel_axis: int | None = None
) -> Problem:
    """|x - image|^2 / 2 over the known pixels + weight TV(x). The other pixels may hold NaN.

    `known` may leave out the axis of the channels.
    """
    image, known = as_inexact(image), jnp.asarray(known)
    grid = _Grid(image.shape, channel_axis)
    if channel_axis is not None and known.shape == grid.shape:
        known = jnp.broadcast_to(jnp.expand_dims(known, channel_axis), image.shape)
    return Problem(_misfit(image, known), h=grid.norm(weight), K=grid.gradient)


def tgv_denoising(
    image: Numbers, first: Numbers, second: Numbers, *, channel_axis: int | None = None
) -> Problem:
    """|y - image|^2 / 2 + first |Dy - w|_21 + second |Ew|_21: total generalized variation.

    x is the pair (y, w) of the image and a field of slopes, which has any channels last. D is
    `Gradient` and E is `SymmetrizedGradient`.
    """
    image = as_inexact(image)
    grid = _Grid(image.shape, channel_axis)
    like = (image, (grid.arranged(image),) * len(grid.shape))
    y, w = op.Part(0, like), op.Part(1, like)
    return Problem(
        f=fn.SquaredNorm(weight=(1.0, 0.0), center=(image, 0.0)),
        h=(grid.norm(first), grid.norm(second)),
        K=(grid.gradient @ y - w, op.SymmetrizedGradient(grid.shape) @ w),
    )


def matrix_completion(matrix: Numbers, known: ArrayLike, weight: ArrayLike) -> Problem:
    """|X - matrix|^2 / 2 over the known entries + weight |X|_nuclear. Others may hold NaN."""
    return Problem(f=_misfit(matrix, known), h=fn.NuclearNorm(weight))


def _misfit(values: Vector, known: ArrayLike) -> fn.SquaredNorm:
    values, known = as_inexact(values), jnp.asarray(known)
    if known.shape != values.shape:
        raise ValueError(f"known has shape {describe(known)}, but the data have {describe(values)}")
    return fn.SquaredNorm(weight=jnp.where(known, 1.0, 0.0), center=jnp.where(known, values, 0))
