"""The shapes that operators accept."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._core import tree
from .._core.checks import require_count
from .._core.concrete import staying_concrete
from .._core.shapes import Space, array_like, describe, like_of, same_shapes
from .._core.types import Like, Vector


def as_shape(name: str, shape: Any, least: int = 1) -> tuple[int, ...]:
    """A length or a sequence of lengths as a tuple."""
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not lengths:
        raise ValueError(f"{name} must have at least one axis, got {shape!r}")
    return tuple(require_count(f"{name}: each length", n, least) for n in lengths)


def require_leading_shape(owner: Any, x: Vector, shape: tuple[int, ...]) -> None:
    """Raise unless x is an array whose first axes have these lengths."""
    if not hasattr(x, "shape") or x.shape[: len(shape)] != shape:
        raise ValueError(
            f"{type(owner).__name__} expected an array whose shape begins with {shape}, "
            f"got shape {describe(x)}"
        )


def require_shapes(owner: Any, x: Vector, like: Like) -> None:
    """Raise unless x has the structure and shapes of `like`."""
    if not same_shapes(x, like):
        raise ValueError(
            f"{type(owner).__name__} expected shape {describe(like)}, got shape {describe(x)}"
        )


def require_parts(owner: Any, u: Vector, count: int) -> None:
    """Raise unless u is a tuple of this length."""
    if not isinstance(u, tuple) or len(u) != count:
        raise ValueError(
            f"{type(owner).__name__} expected a tuple of {count} parts, got {describe(u)}"
        )


def leading_domain(shape: tuple[int, ...], output: Like | None, output_axes: int) -> Like:
    """An x that begins with `shape`. Further axes and the dtype are those of Kx, if it is known."""
    if not (leaves := jax.tree.leaves(output)):
        return array_like(*shape)
    first = like_of(leaves[0])
    return first.update(shape=(*shape, *first.shape[output_axes:]))


def most_detailed(hints: Iterable[Like | None]) -> Like | None:
    """The domain that all of several operators accept: some leave further axes open, or at 1."""
    known = [hint for hint in hints if hint is not None]
    if not known or not all(isinstance(hint, jax.ShapeDtypeStruct) for hint in known):
        return max(known, key=tree.size, default=None)
    known.sort(key=lambda hint: (hint.ndim, hint.size), reverse=True)
    axes = itertools.zip_longest(*(hint.shape for hint in known), fillvalue=1)
    return known[0].update(shape=tuple(max(axis) if axis[0] == 1 else axis[0] for axis in axes))


def result_shape(function: Callable[..., Vector], *arguments: Any) -> Like:
    """`jax.eval_shape`, remembered for each function and each description of its arguments."""

    def described(leaf: Any) -> Any:
        if not (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)):
            return leaf
        weak = getattr(leaf, "weak_type", False)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=weak)

    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Partial))
    if any(map(callable, nodes)):
        # To remember a user's function would keep alive whatever it closes over.
        return eqx.filter_eval_shape(function, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    described_leaves, default = tuple(map(described, leaves)), jnp.result_type(float)
    return _remembered_shape(function, structure, described_leaves, default).like


@functools.lru_cache(maxsize=256)
def _remembered_shape(
    function: Callable[..., Vector], structure: Any, leaves: tuple[Any, ...], default: np.dtype
) -> Space:
    """The default dtype is part of the key, since it changes with `jax_enable_x64`."""
    return Space.of(eqx.filter_eval_shape(function, *structure.unflatten(leaves)))


def as_indices(name: str, value: Any) -> jax.Array:
    """A nonempty array of whole numbers; concrete input stays concrete inside `jit`."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.size == 0 or not jnp.issubdtype(array.dtype, jnp.integer):
        raise ValueError(
            f"{name} must be a nonempty array of integers, got shape {array.shape} of {array.dtype}"
        )
    if isinstance(array, np.ndarray) and np.abs(array).max() > np.iinfo(np.int32).max:
        raise ValueError(f"{name} must fit in 32 bits, got {np.abs(array).max()}")
    with staying_concrete():
        return jnp.atleast_1d(jnp.asarray(array.astype(np.int32)))


def with_trailing_axes(weights: jax.Array, ndim: int) -> jax.Array:
    """Weights for the leading axes of an array with `ndim` axes, ready to broadcast."""
    return weights.reshape(*weights.shape, *(1,) * (ndim - weights.ndim))
