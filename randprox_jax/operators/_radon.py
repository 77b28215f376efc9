"""Parallel-beam tomography."""

import functools
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import Requirement, require_count
from .._core.concrete import staying_concrete
from .._core.dtypes import as_inexact
from .._core.shapes import describe
from .._core.types import Indices, Like
from .._core.xla.tables import take_rows
from ._base import Operator
from ._shapes import as_shape, leading_domain, require_leading_shape, with_trailing_axes

Angles = Float[Array, " angles"]


class Radon(Operator):
    """x -> the integrals of an image along parallel lines, by Joseph's method.

        (Kx)[a, j] = sum over pixels p of x[p] max(0, 1 - |s_a(p) - s_j| / c_a) / c_a

    Pixels and detectors are one unit apart, and both are centered on the axis of rotation. Detector
    j lies at s_j, and s_a(p) = right(p) cos(angle a) + up(p) sin(angle a), where row 0 is the top.
    c_a is the larger of |cos| and |sin|. No matrix is stored, and the adjoint has the same weights.
    A randomizer that samples rows samples angles, at their share of the cost.

    Args:
        shape: the height and the width of x. x may have further axes, such as slices.
        angles: in radians; or their number, to spread them evenly over [0, pi).
        detectors: their number; by default enough to see the corners at any angle.

    Examples:
        >>> K = op.Radon((2, 3), [0, np.pi / 2], detectors=3)
        >>> print(np.round(K(np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 7.0]])), 3))
        [[ 5.  7. 10.]
         [ 8. 11.  3.]]
    """

    angles: Angles
    shape: tuple[int, ...] = eqx.field(static=True)
    detectors: int = eqx.field(static=True)

    def __init__(
        self, shape: tuple[int, int], angles: int | ArrayLike, detectors: int | None = None
    ):
        self.shape = as_shape("Radon: shape", shape)
        if len(self.shape) != 2:
            raise ValueError(f"Radon: shape must be a height and a width, got {self.shape}")
        if isinstance(angles, int | np.integer):
            count = require_count("Radon: the number of angles", angles)
            with staying_concrete():
                # Weakly typed, so that they take the precision of the data.
                angles = as_inexact(np.arange(count)) * (math.pi / count)
        self.angles = as_inexact(angles)
        is_vector = getattr(self.angles, "ndim", None) == 1 and self.angles.size > 0
        if not is_vector or jnp.iscomplexobj(self.angles):
            raise ValueError(
                f"Radon: angles must be a count or a real vector, got {describe(self.angles)}"
            )
        detectors = math.ceil(math.hypot(*self.shape)) if detectors is None else detectors
        self.detectors = require_count("Radon: detectors", detectors)

    def requirements(self) -> Iterator[Requirement]:
        message = "Radon: angles must be finite, got {}"
        yield Requirement(abs(self.angles) < math.inf, message, self.angles)

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, self.shape)
        return _projected(self.angles, x, self.detectors)

    def adjoint(self, u: Array) -> Array:
        require_leading_shape(self, u, (len(self.angles), self.detectors))
        return _back_projected(self.angles, u, self.shape)

    def domain(self, output: Like | None = None) -> Like:
        like = leading_domain(self.shape, output, 2)
        dtype = jnp.result_type(like, self.angles)
        return like.update(dtype=dtype, weak_type=like.weak_type and self.angles.weak_type)

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return eqx.tree_at(lambda own: own.angles, self, take_rows(self.angles, indices))

    def squared_row_norms(self, like: Like) -> Angles:
        # At most the largest sum of a ray's weights, times that of a pixel's.
        return max(self.shape) / _directions(self.angles)[2] ** 2


def _directions(angles: Angles) -> tuple[Angles, Angles, Angles]:
    """The cosines, the sines, and the larger size of the two."""
    cos, sin = jnp.cos(angles), jnp.sin(angles)
    return cos, sin, jnp.where(abs(cos) >= abs(sin), abs(cos), abs(sin))


def _centered(length: int, dtype: np.dtype) -> Array:
    return jnp.arange(length, dtype=dtype) - (length - 1) / 2


def _neighbors(line: Array, at: Array, length: int, start: Array | int = 0) -> tuple[Array, ...]:
    """The entries on both sides of a place, and its distance from the first.

    From `start` on, the line holds one zero, `length` entries and two zeros.
    """
    at = jnp.clip(at + 1, 0, length + 1)
    first = jnp.floor(at)
    index = first.astype(jnp.int32) + start
    left, right = (
        line.at[own].get(mode="clip", wrap_negative_indices=False) for own in (index, index + 1)
    )
    return left, right, with_trailing_axes(at - first, left.ndim)


@functools.partial(jax.jit, static_argnames="detectors")
def _projected(angles: Angles, x: Array, detectors: int) -> Array:
    """Each ray crosses the rows of x in turn, or the columns if it is flat."""
    (height, width), trailing, longer = x.shape[:2], x.shape[2:], max(x.shape[:2])
    cos, sin, larger = (own[:, None] for own in _directions(angles))
    is_steep = abs(cos) >= abs(sin)
    along, across = jnp.where(is_steep, cos, -sin), jnp.where(is_steep, -sin, cos)
    middle = jnp.where(is_steep, width - 1, height - 1).astype(angles.dtype) / 2
    first_line = jnp.where(is_steep, 1 - height, 1 - width).astype(angles.dtype) / 2
    places = (_centered(detectors, angles.dtype)[None] - across * first_line) / along + middle
    slope, start = across / along, jnp.where(is_steep, 0, longer + 3).astype(jnp.int32)

    def framed(image: Array) -> Array:
        margins = [(0, longer - image.shape[0]), (1, longer + 2 - image.shape[1])]
        return jnp.pad(image, margins + [(0, 0)] * len(trailing))

    def add(total: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        left, right, share = _neighbors(line[1], places - slope * line[0], longer, start)
        return total + (1 - share) * left + share * right, None

    lines = jnp.concatenate([framed(x), framed(jnp.swapaxes(x, 0, 1))], axis=1)
    zero = jnp.zeros(places.shape + trailing, jnp.result_type(x, angles))
    total, _ = lax.scan(add, zero, (jnp.arange(longer, dtype=angles.dtype), lines))
    return total / with_trailing_axes(larger, total.ndim)


@functools.partial(jax.jit, static_argnames="shape")
def _back_projected(angles: Angles, u: Array, shape: tuple[int, int]) -> Array:
    detectors, trailing = u.shape[1], u.shape[2:]
    down, right = (_centered(length, angles.dtype) for length in shape)

    def add(total: Array, view: tuple[Array, ...]) -> tuple[Array, None]:
        cos, sin, steepness, line = view
        places = cos * right[None] - sin * down[:, None] + (detectors - 1) / 2
        before, after, share = _neighbors(line, places, detectors)
        near, far = (jnp.maximum(0, 1 - own * steepness) for own in (share, 1 - share))
        return total + (near * before + far * after) * steepness, None

    cos, sin, larger = _directions(angles)
    lines = jnp.pad(u, [(0, 0), (1, 2)] + [(0, 0)] * len(trailing))
    zero = jnp.zeros(shape + trailing, jnp.result_type(u, angles))
    return lax.scan(add, zero, (cos, sin, 1 / larger, lines))[0]
