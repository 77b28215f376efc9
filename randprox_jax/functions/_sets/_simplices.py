"""Simplices and the 1-ball, and the maxima and norms that are their conjugates."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, is_concrete
from ..._core.concrete import staying_concrete
from ..._core.dtypes import as_inexact, epsilon
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Scalar, Step, Vector
from .._base import Function
from .._calculus._rule import is_scalar
from .._calculus._sublinear import at_most, one_nonnegative, require_real, rounding
from .._numerics._levels import cut, cut_capped
from .._numerics._magnitudes import flat, magnitudes, map_entries, map_magnitudes
from .._numerics._scalar import indicator
from ._group_proxes import relative_step


def _shares(step: Step, v: Vector) -> tuple[Array, Array]:
    """The step of each entry relative to the largest, and the largest."""
    steps = flat(jax.tree.map(lambda s, leaf: jnp.broadcast_to(s, leaf.shape), step, v))
    largest = stop_gradient(steps).max()
    return relative_step(steps, largest), largest


def _onto_simplex(entries: Array, total: Array, step: Step, v: Vector) -> Array:
    if is_scalar(step):
        return cut(entries, total).above
    shares, _ = _shares(step, v)
    return shares * cut(entries / shares, total, shares).above


def _trimmed(entries: Array, weight: Array, step: Step, v: Vector) -> Array:
    """The prox of the weight times the largest entry."""
    if is_scalar(step):
        return cut(entries, step * weight).below
    shares, largest = _shares(step, v)
    return cut(entries, largest * weight, 1 / shares).below


def _adds_up(x: Vector, total: Array) -> Flag:
    """Whether x >= 0 and its sum is the total, up to rounding."""
    entries = flat(x)
    is_nonnegative = entries.min() >= -rounding(x, 1) * total
    return is_nonnegative & at_most(abs(entries.sum() - total), rounding(x) * total, 0)


class Thresholded(Function):
    """A function whose prox is one threshold search, with any steps per entry."""

    @property
    def has_weighted_prox(self) -> bool:
        return True


class Simplex(Thresholded):
    """The indicator of x >= 0 with sum(x) = total, over all entries."""

    total: Array

    def __init__(self, total: ArrayLike = 1.0):
        self.total = as_inexact(total)

    def requirements(self) -> Iterator[Requirement]:
        return one_nonnegative("Simplex: total", self.total)

    def __call__(self, x: Vector) -> Scalar:
        return indicator(_adds_up(require_real(self, x), self.total))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return map_entries(lambda a: _onto_simplex(a, self.total, step, v), require_real(self, v))

    def conjugate(self) -> Function:
        return Maximum(self.total)

    @property
    def is_indicator(self) -> bool:
        return True


class Maximum(Thresholded):
    """weight times the largest entry of x."""

    weight: Array

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight = as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        return one_nonnegative("Maximum: weight", self.weight)

    def __call__(self, x: Vector) -> Scalar:
        return self.weight * tree.largest(require_real(self, x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return map_entries(lambda a: _trimmed(a, self.weight, step, v), require_real(self, v))

    def conjugate(self) -> Function:
        return Simplex(self.weight)


class L1Ball(Thresholded):
    """The indicator of sum of |x_i| <= radius."""

    radius: Array

    def __init__(self, radius: ArrayLike = 1.0):
        self.radius = as_inexact(radius)

    def requirements(self) -> Iterator[Requirement]:
        return one_nonnegative("L1Ball: radius", self.radius)

    def __call__(self, x: Vector) -> Scalar:
        return indicator(at_most(magnitudes(x).sum(), self.radius, rounding(x)))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        projected = map_magnitudes(lambda a: _onto_simplex(a, self.radius, step, v), v)
        return tree.where(magnitudes(v).sum() < self.radius, v, projected)

    def conjugate(self) -> Function:
        return LInfNorm(self.radius)

    @property
    def is_indicator(self) -> bool:
        return True


class LInfNorm(Thresholded):
    """weight times the largest |x_i|: the max-norm."""

    weight: Array

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight = as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        return one_nonnegative("LInfNorm: weight", self.weight)

    def __call__(self, x: Vector) -> Scalar:
        return self.weight * magnitudes(x).max()

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        def trim(sizes: Array) -> Array:
            sizes = _trimmed(sizes, self.weight, step, v)
            return jnp.where(sizes < 0, 0, sizes)

        return map_magnitudes(trim, v)

    def conjugate(self) -> Function:
        return L1Ball(self.weight)


def _if_reachable(message: str, wanted: Array, unit: ArrayLike, x: Vector, answer: Array) -> Array:
    """The answer if wanted <= unit * (entries of x); else an error, or NaN for traced numbers."""
    most = tree.size(x) * (1 + 4 * epsilon(x))
    if is_concrete((wanted, unit)):
        holds = np.asarray(wanted) <= most * np.asarray(unit)
        with staying_concrete():
            Requirement(holds, message, wanted, tree.size(x) * np.asarray(unit)).enforce()
    return jnp.where(wanted <= most * unit, answer, jnp.nan)


class CappedSimplex(Function):
    """The indicator of 0 <= x <= cap with sum(x) = total, over all entries."""

    total: Array
    cap: Array

    def __init__(self, total: ArrayLike = 1.0, cap: ArrayLike = 1.0):
        self.total, self.cap = as_inexact(total), as_inexact(cap)

    def requirements(self) -> Iterator[Requirement]:
        yield from one_nonnegative("CappedSimplex: total", self.total)
        yield from one_nonnegative("CappedSimplex: cap", self.cap)
        message = "CappedSimplex: a cap of 0 cannot reach the total {}"
        yield Requirement((self.cap > 0) | (self.total == 0), message, self.total)

    def __call__(self, x: Vector) -> Scalar:
        is_capped = at_most(tree.largest(require_real(self, x)), self.cap, rounding(x, 1))
        return indicator(is_capped & _adds_up(x, self.total))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        message = "CappedSimplex: total is {}, but the entries of x can add up to at most {}"

        def project(entries: Array) -> Array:
            nearest = cut_capped(entries, self.total, self.cap)
            return _if_reachable(message, self.total, self.cap, v, nearest)

        return map_entries(project, require_real(self, v))

    def conjugate(self) -> Function:
        return SumLargest(safe_divide(self.total, self.cap), self.cap)

    @property
    def is_indicator(self) -> bool:
        return True


class SumLargest(Function):
    """weight times the sum of the k largest entries of x. A fraction counts part of the next."""

    k: Array
    weight: Array

    def __init__(self, k: ArrayLike, weight: ArrayLike = 1.0):
        self.k, self.weight = as_inexact(k), as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        yield from one_nonnegative("SumLargest: k", self.k)
        yield from one_nonnegative("SumLargest: weight", self.weight)

    def _checked(self, x: Vector, answer: Array) -> Array:
        message = "SumLargest: k is {}, but x has only {} entries"
        return _if_reachable(message, self.k, 1, x, answer)

    def __call__(self, x: Vector) -> Scalar:
        entries = jnp.sort(flat(require_real(self, x)), descending=True)
        parts = jnp.clip(self.k - jnp.arange(len(entries)), 0, 1)
        return self._checked(x, self.weight * jnp.sum(parts * jnp.where(parts > 0, entries, 0)))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        def lower(entries: Array) -> Array:
            cap = step * self.weight
            return self._checked(v, entries - cut_capped(entries, self.k * cap, cap))

        return map_entries(lower, require_real(self, v))

    def conjugate(self) -> Function:
        return CappedSimplex(self.k * self.weight, self.weight)
