"""Turning input into floating point, once, and keeping its precision."""

import functools
from numbers import Number
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .concrete import staying_concrete
from .devices import with_automatic_axes
from .types import Numbers, Vector
from .xla.memory import in_huge_pages, is_large_host_array

Tree = TypeVar("Tree")


def as_inexact(value: Numbers) -> Vector:
    """Every leaf as a floating or complex JAX array; a list of numbers counts as one array.

    Python scalars and integer arrays come out weakly typed, so they take the precision of the
    data they meet. Concrete input stays concrete inside `jit`, so that it can still be checked.
    """
    with staying_concrete():
        return jax.tree.map(_as_inexact_array, value, is_leaf=_is_list_of_numbers)


def as_optional_inexact(value: Numbers | None) -> Vector | None:
    """`as_inexact` for a field that may be left out."""
    return None if value is None else as_inexact(value)


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(n, Number) for n in jax.tree.leaves(value))


def _as_inexact_array(value: Any) -> Array:
    if isinstance(value, int):
        value = float(value)
    if is_large_host_array(value):
        return in_huge_pages(value)
    is_plain = type(value) is np.ndarray and value.dtype in (np.float32, np.float64)
    if is_plain and jax.sharding.get_abstract_mesh().empty:
        # `jnp.asarray` would compile a program for each shape, and keep it.
        return jax.device_put(np.array(value, jax.dtypes.canonicalize_dtype(value.dtype)))
    try:
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Expected numbers, got {type(value).__name__}: {value!r:.60}") from error
    array = with_automatic_axes(array)
    if not _is_inexact(array.dtype):
        return array * 1.0
    # No tolerance can be met in fewer than 32 bits, and nothing is factorized in them.
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def inexact_leaves(tree: PyTree) -> list[Any]:
    """The floating and complex arrays of a pytree, or their descriptions."""
    return [
        leaf
        for leaf in jax.tree.leaves(tree)
        if (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct))
        and _is_inexact(leaf.dtype)
    ]


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def precision(*trees: PyTree) -> np.dtype:
    """The real dtype in which these pytrees are computed together; weak types have no say."""
    stated = {leaf.dtype for leaf in inexact_leaves(trees) if not getattr(leaf, "weak_type", False)}
    return _common_precision(frozenset(stated), jax.dtypes.canonicalize_dtype(float))


@functools.cache
def _common_precision(stated: frozenset[np.dtype], default: np.dtype) -> np.dtype:
    """The default dtype is part of the key, since it changes with `jax_enable_x64`."""
    wide = (np.float32 if dtype.itemsize < 4 else dtype for dtype in stated)
    return np.dtype(jnp.finfo(jnp.result_type(float, *wide)).dtype)


def has_64_bits() -> bool:
    """Whether JAX's 64-bit mode is on."""
    return jnp.result_type(int) == jnp.int64


def is_complex(tree: PyTree) -> bool:
    """Whether any leaf is complex."""
    return any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in inexact_leaves(tree))


def is_weak(tree: PyTree) -> bool:
    """Whether no leaf states a precision."""
    return all(getattr(leaf, "weak_type", False) for leaf in inexact_leaves(tree))


def epsilon(tree: PyTree) -> float:
    """The spacing of floating-point numbers at 1, in the precision of a pytree."""
    return float(jnp.finfo(precision(tree)).eps)


def complex_dtype(dtype: np.dtype) -> np.dtype:
    """The complex dtype whose parts have this precision."""
    return np.result_type(dtype, np.complex64)


def with_precision(tree: Tree, dtype: np.dtype) -> Tree:
    """Floating leaves as `dtype`, complex ones as its complex counterpart, the rest unchanged."""

    def cast(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        target = complex_dtype(dtype) if jnp.iscomplexobj(leaf) else dtype
        if isinstance(leaf, jax.Array) and leaf.dtype == target and not leaf.weak_type:
            return leaf
        with staying_concrete():
            return jax.lax.convert_element_type(leaf, target)

    return jax.tree.map(cast, tree)


def in_common_precision(owner: Tree, point: Numbers) -> tuple[Tree, Vector]:
    """A function or operator and its argument, in the argument's precision if it states one."""
    point = as_inexact(point)
    dtype = precision(owner, point) if is_weak(point) else precision(point)
    return with_precision((owner, point), dtype)
