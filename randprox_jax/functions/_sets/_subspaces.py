"""Indicators of the subspaces in which some entries are equal."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._core import tree
from ..._core.shapes import describe, leading_length
from ..._core.types import Flag, Scalar, Step, Vector
from .._calculus._sublinear import Sublinear, at_most, require_rank, rounding
from .._numerics._scalar import indicator
from ._group_proxes import relative_step


class Consensus(Sublinear):
    """The indicator of x[0] = x[1] = ... = x[n - 1], along the leading axis of every leaf.

    Its conjugate is the indicator of u[0] + ... + u[n - 1] = 0.
    """

    def __call__(self, x: Vector) -> Scalar:
        slack = rounding(x, _copies(x))
        return indicator(tree.every(lambda a: at_most(abs(a - a[:1]), slack * abs(a[:1]), 0), x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        def average(leaf: Array, step: Array) -> Array:
            shares = _shares(step, leaf)
            mean = leaf.mean(0) if shares is None else (leaf / shares).sum(0) / (1 / shares).sum(0)
            return jnp.broadcast_to(mean, leaf.shape)

        _copies(v)
        return jax.tree.map(average, v, tree.spread(step, v))

    def dual_contains(self, u: Vector) -> Flag:
        slack = rounding(u, _copies(u))
        return tree.every(lambda a: at_most(abs(a.sum(0)), slack * abs(a).sum(0), 0), u)

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        # What the copies have in common goes first, so that its rounding stays out of the sum.
        def center(leaf: Array, step: Array) -> Array:
            shares = _shares(step, leaf)
            if shares is None:
                leaf = leaf - leaf[:1]
                return leaf - leaf.mean(0, keepdims=True)
            ratios = leaf / shares
            ratios -= jnp.take_along_axis(ratios, jnp.argmax(shares, 0, keepdims=True), 0)
            mean = (shares * ratios).sum(0, keepdims=True) / shares.sum(0, keepdims=True)
            return shares * (ratios - mean)

        _copies(v)
        return jax.tree.map(center, v, tree.spread(step, v))

    @property
    def is_indicator(self) -> bool:
        return True

    @property
    def has_weighted_prox(self) -> bool:
        return True


def _copies(x: Vector) -> int:
    count = leading_length(x)
    if count is None:
        raise ValueError(f"Consensus: x needs one leading axis in every leaf, got {describe(x)}")
    return count


def _shares(step: Array, leaf: Array) -> Array | None:
    """The steps relative to the largest among the copies; None if the copies share their step."""
    if step.ndim < leaf.ndim or len(step) == 1:
        return None
    return relative_step(step, stop_gradient(step).max(0, keepdims=True))


class Hankel(Sublinear):
    """The indicator of the matrices whose entry X[i, j] depends on i + j alone."""

    def __call__(self, x: Vector) -> Scalar:
        x = require_rank(self, x, 2)
        gaps = abs(x[1:, :-1] - x[:-1, 1:])
        return indicator(at_most(gaps, rounding(x, 1) * abs(x[1:, :-1]), 0))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return _antidiagonal_means(require_rank(self, v, 2))

    def dual_contains(self, u: Vector) -> Flag:
        u = require_rank(self, u, 2)
        slack = rounding(u, min(u.shape))
        return at_most(abs(_antidiagonal_means(u)), slack * _antidiagonal_means(abs(u)), 0)

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        v = require_rank(self, v, 2)
        # As for Consensus, one entry of each antidiagonal is taken from all of it first.
        v = v - jnp.concatenate([v[0], v[1:, -1]])[_antidiagonals(v)]
        return v - _antidiagonal_means(v)

    @property
    def is_indicator(self) -> bool:
        return True


def _antidiagonals(x: Array) -> Array:
    rows, columns = jnp.indices(x.shape, sparse=True)
    return rows + columns


def _antidiagonal_means(x: Array) -> Array:
    index, count = _antidiagonals(x), sum(x.shape) - 1
    lengths = jnp.minimum(jnp.minimum(index + 1, count - index), min(x.shape))
    return jnp.zeros(count, x.dtype).at[index].add(x)[index] / lengths.astype(x.dtype)
