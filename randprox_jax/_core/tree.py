"""Arithmetic on vectors that are pytrees of arrays."""

import math
from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .numerics import safe_sqrt
from .types import Flag, Like, Scalar, Step, Vector

Tree = TypeVar("Tree")


def spread(value: PyTree, x: PyTree) -> PyTree:
    """A scalar, an array or any prefix of x, repeated into the structure of x."""
    return jax.tree.broadcast(value, x)


def add(x: Vector, y: Vector) -> Vector:
    """x + y."""
    return jax.tree.map(jnp.add, x, y)


def subtract(x: Vector, y: Vector) -> Vector:
    """x - y."""
    return jax.tree.map(jnp.subtract, x, y)


def scale(factor: Step, x: Vector) -> Vector:
    """factor * x."""
    return jax.tree.map(jnp.multiply, spread(factor, x), x)


def divide(x: Vector, divisor: Step) -> Vector:
    """x / divisor."""
    return jax.tree.map(jnp.divide, x, spread(divisor, x))


def add_scaled(x: Vector, factor: Step, y: Vector) -> Vector:
    """x + factor * y."""
    return add(x, scale(factor, y))


def subtract_scaled(x: Vector, factor: Step, y: Vector) -> Vector:
    """x - factor * y."""
    return subtract(x, scale(factor, y))


def reciprocal(x: Vector) -> Vector:
    """1 / x, entry by entry."""
    return jax.tree.map(jnp.reciprocal, x)


def total(x: Vector) -> Array:
    """The sum of all entries."""
    return reduce(jnp.add, [jnp.sum(leaf) for leaf in jax.tree.leaves(x)])


def largest(x: Vector) -> Scalar:
    """The largest entry."""
    return reduce(jnp.maximum, [jnp.max(leaf, initial=-jnp.inf) for leaf in jax.tree.leaves(x)])


def smallest(x: Vector) -> Scalar:
    """The smallest entry."""
    return reduce(jnp.minimum, [jnp.min(leaf, initial=jnp.inf) for leaf in jax.tree.leaves(x)])


def peak(x: Vector) -> Scalar:
    """The largest magnitude of an entry."""
    return largest(jax.tree.map(jnp.abs, x))


def inner(x: Vector, y: Vector) -> Scalar:
    """Re <x, y>: complex spaces are treated as real ones of twice the dimension."""
    return total(jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), x, y))


def squared_norm(x: Vector) -> Scalar:
    """|x|^2."""
    return inner(x, x)


def norm(x: Vector) -> Scalar:
    """|x|, without overflow or underflow in the squares, and with derivative 0 at 0."""
    return norms(x, x)[0]


@jax.jit
def norms(bound: Vector, *vectors: Vector) -> tuple[Scalar, ...]:
    """The `norm` of each vector, given one that is about as large as the largest."""
    most = peak(jax.lax.stop_gradient(bound))
    unit = jnp.where((most > 0) & jnp.isfinite(most), most, 1)
    return tuple(unit * safe_sqrt(squared_norm(divide(x, unit))) for x in vectors)


def every(test: Callable[[Array], Array], x: PyTree) -> Flag:
    """Whether every entry passes the test."""
    return reduce(jnp.logical_and, [jnp.all(test(a)) for a in jax.tree.leaves(x)], jnp.array(True))


def where(flag: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """One pytree or the other, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def zeros(like: Like) -> Vector:
    """The zero of a space."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def size(like: Like) -> int:
    """The number of entries."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))


def conform(x: Vector, like: Like) -> Vector:
    """x in the dtypes of `like`: where those are real, the projection on the real vectors."""

    def cast(leaf: Array, model: jax.ShapeDtypeStruct) -> Array:
        return (leaf if jnp.iscomplexobj(model) else jnp.real(leaf)).astype(model.dtype)

    return jax.tree.map(cast, x, like)


def normal(key: Array, like: Like) -> Vector:
    """A vector of independent standard normal entries."""
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    pairs = zip(keys, leaves, strict=True)
    return jax.tree.unflatten(structure, [jax.random.normal(k, a.shape, a.dtype) for k, a in pairs])
