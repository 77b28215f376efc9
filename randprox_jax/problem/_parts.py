"""Searching the functions that a problem or a function is made of."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..functions import Function


def holds(test: Callable[[Function], bool], *parts: Any) -> bool:
    """Whether any function in these parts, at any depth, passes the test."""
    nodes = jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Function))
    return any(
        test(node) or holds(test, eqx.tree_flatten_one_level(node)[0])
        for node in nodes
        if isinstance(node, Function)
    )
