"""Keeping a user's Python function in a pytree."""

from collections.abc import Callable
from typing import Any

import jax


def as_pytree_callable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as a pytree node, so that its holder can be an argument of plain `jax.jit`."""
    if not callable(function):
        raise TypeError(f"Expected a callable, got {type(function).__name__}")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function
