"""Norms that treat the entries by the rank of their magnitude."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, nonnegative, require_count
from ..._core.dtypes import as_inexact
from ..._core.numerics import safe_divide
from ..._core.roots import increasing_root
from ..._core.shapes import describe
from ..._core.types import Flag, Scalar, Step, Vector
from .._calculus._sublinear import Sublinear, at_most, one_nonnegative, rounding
from .._numerics._magnitudes import magnitudes, map_magnitudes
from .._numerics._runs import monotone_runs
from .._sets._cone import binary_unit


class SortedL1Norm(Sublinear):
    """sum of weights[i] times the i-th largest |x_j|, for weights that do not increase.

    This is the penalty of SLOPE (Bogdan, van den Berg, Sabatti, Su and Candes, 2015).
    """

    weights: Array

    def __init__(self, weights: ArrayLike):
        self.weights = as_inexact(weights)

    def requirements(self) -> Iterator[Requirement]:
        if getattr(self.weights, "ndim", 0) != 1:
            raise ValueError(
                f"SortedL1Norm: weights must be a vector, got {describe(self.weights)}"
            )
        yield from nonnegative("SortedL1Norm: weights", self.weights)
        before, after = self.weights[:-1], self.weights[1:]
        message = "SortedL1Norm: weights must not increase, got {} and then {}"
        yield Requirement(before >= after, message, before, after)

    def _weights(self, x: Vector) -> Array:
        if tree.size(x) != len(self.weights):
            raise ValueError(
                f"SortedL1Norm has {len(self.weights)} weights, but x has {tree.size(x)} entries"
            )
        return self.weights

    def __call__(self, x: Vector) -> Scalar:
        return jnp.sum(self._weights(x) * jnp.sort(magnitudes(x), descending=True))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return map_magnitudes(lambda sizes: _slope(sizes, step * self._weights(v))[0], v)

    def dual_contains(self, u: Vector) -> Flag:
        sums = jnp.cumsum(jnp.sort(magnitudes(u), descending=True))
        return at_most(sums, jnp.cumsum(self._weights(u)), rounding(u))

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        return map_magnitudes(lambda sizes: _slope(sizes, self._weights(v))[1], v)


def _slope(sizes: Array, weights: Array) -> tuple[Array, Array]:
    """The prox of the sorted 1-norm, and what it takes away."""
    order = jnp.argsort(lax.stop_gradient(sizes))
    ranked, weights = sizes[order], weights[::-1]
    runs = monotone_runs(ranked, weights)
    relative = runs.relative(ranked) - runs.relative(weights)
    # Equal weights do not tie equal entries together, which matters to the derivative.
    is_loose = weights[runs.first] == weights[runs.last]
    mean = jnp.where(is_loose, relative, runs.mean(relative))
    kept = (ranked - weights)[runs.first] + mean
    parts = jnp.where(kept < 0, 0, kept), jnp.where(kept < 0, ranked, relative - mean + weights)
    kept, taken = (jnp.zeros_like(sizes).at[order].set(a, unique_indices=True) for a in parts)
    return kept, taken


class KSupportNorm(Sublinear):
    """weight times the norm whose unit ball is the convex hull of the k-sparse unit vectors.

    It is the 1-norm for k = 1 and the 2-norm for k = n. Its dual is the 2-norm of the k largest
    entries (Argyriou, Foygel and Srebro, 2012).
    """

    k: int = eqx.field(static=True)
    weight: Array

    def __init__(self, k: int, weight: ArrayLike = 1.0):
        self.k, self.weight = require_count("KSupportNorm: k", k), as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        return one_nonnegative("KSupportNorm: weight", self.weight)

    def _leaders(self, sizes: Array) -> Array:
        """Whether each entry is among the k largest."""
        if self.k > len(sizes):
            raise ValueError(f"KSupportNorm: k is {self.k}, but x has only {len(sizes)} entries")
        indices = lax.top_k(lax.stop_gradient(sizes), self.k)[1]
        return jnp.zeros(len(sizes), bool).at[indices].set(True)

    def __call__(self, x: Vector) -> Scalar:
        sizes = magnitudes(x)
        unit = binary_unit(sizes.max())
        raised, _ = _raise_leaders(sizes / unit, self._leaders(sizes), self.k, 0 * unit)
        return self.weight * unit * tree.norm(raised)

    def _project(self, sizes: Array, radius: Array) -> Array:
        leads, unit = self._leaders(sizes), binary_unit(sizes.max())
        inside = tree.norm(jnp.where(leads, sizes, 0)) < radius
        radius = jnp.where(inside, 0, radius)
        raised, floor = _raise_leaders(sizes / unit, leads, self.k, radius / unit)
        factor = safe_divide(radius, tree.norm(raised))
        others = jnp.where(sizes < factor * floor, sizes, factor * floor)
        return jnp.where(inside, sizes, jnp.where(leads, factor * raised, others))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return map_magnitudes(lambda sizes: sizes - self._project(sizes, step * self.weight), v)

    def dual_contains(self, u: Vector) -> Flag:
        sizes = magnitudes(u)
        length = tree.norm(jnp.where(self._leaders(sizes), sizes, 0))
        return at_most(length, self.weight, rounding(u, self.k))

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        return map_magnitudes(lambda sizes: self._project(sizes, self.weight), v)


def _raise_leaders(sizes: Array, leads: Array, k: int, radius: Array) -> tuple[Array, Array]:
    """The k leading sizes raised to a floor, with 0 for the others, and the floor.

    The projection on the dual ball scales these to the radius, and caps the others at the scaled
    floor. It is optimal when the leaders gain by the floor what the others lose by the cap.
    """

    def raised(floor: Array) -> Array:
        return jnp.where(leads, jnp.where(sizes < floor, floor, sizes), 0)

    def balance(floor: Array) -> Array:
        cap = floor * safe_divide(radius, tree.norm(raised(floor)))
        loss = jnp.where(sizes > cap, sizes - cap, 0)
        return jnp.sum(jnp.where(leads, raised(floor) - sizes, -loss))

    least = jnp.min(sizes, where=leads, initial=jnp.inf)
    floor = increasing_root(balance, least, 2 * sizes.sum() / k, least)
    return raised(floor), floor
