"""Sizes of the entries of a vector: one number for all, or one for each.

`jit` has the longer functions traced once for each shape, and not at every use.
"""

from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from . import tree
from .numerics import safe_divide, squared_magnitude
from .types import Flag, Like, Scalar, Step, Vector
from .xla.tiles import Tiles


def full(sizes: Step, like: Like) -> Vector:
    """One real number for every entry."""
    return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), tree.spread(sizes, like), like)


def added(*sizes: Step) -> Step:
    """The sum of sizes, each of which is one number or has the structure of x."""

    def add(a: Step, b: Step) -> Step:
        a, b = (b, a) if eqx.is_array(a) else (a, b)
        return tree.add(a, tree.spread(b, a))

    return reduce(add, sizes)


def chosen_step(flag: Flag, chosen: Step, otherwise: Step) -> Step:
    """One of two steps, in a form that can hold either."""
    zero = tree.zeros(added(chosen, otherwise))
    return tree.where(flag, added(zero, chosen), added(zero, otherwise))


def mean(sizes: Step) -> Scalar:
    """The mean of all entries."""
    return tree.total(sizes) / tree.size(sizes)


@jax.jit
def typical(sizes: Step) -> Scalar:
    """The geometric mean of the positive entries; 0 if there are none."""
    count = tree.total(jax.tree.map(lambda a: (a > 0).astype(a.dtype), sizes))
    logarithm = tree.total(jax.tree.map(lambda a: jnp.log(jnp.where(a > 0, a, 1)), sizes))
    return jnp.where(count > 0, jnp.exp(safe_divide(logarithm, count)), 0)


@jax.jit
def filled(sizes: Step) -> Step:
    """The sizes, with a typical one in place of each zero."""
    usual = typical(sizes)
    return jax.tree.map(lambda a: jnp.where(a > 0, a, jnp.where(usual > 0, usual, 1)), sizes)


def inverted(sizes: Step) -> Step:
    """1 / sizes, and 0 for 0."""
    return jax.tree.map(lambda a: safe_divide(1, a), sizes)


def finite(x: Vector) -> Vector:
    """x, with 0 for what is not finite: zero may lie outside the domain of f."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), x)


def energy(weights: Step, x: Vector) -> Scalar:
    """The sum of weights |x|^2."""
    return tree.total(tree.scale(weights, jax.tree.map(squared_magnitude, x)))


def count_numbers(module: Any) -> int:
    """How many floating-point numbers it holds, beside copies that are laid out for speed."""
    leaves = jax.tree.leaves(module, is_leaf=lambda node: isinstance(node, Tiles))
    return tree.size([leaf for leaf in leaves if eqx.is_inexact_array(leaf)])
