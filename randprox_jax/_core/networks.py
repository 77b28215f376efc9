"""A neural network as a vector: a pytree whose only leaves are its weights, and that still runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .callables import as_pytree_callable


@jax.tree_util.register_static
class _Float(float):
    pass


@jax.tree_util.register_static
class _Int(int):
    pass


@jax.tree_util.register_static
class _Text(str):
    pass


def weights_only(model: Any) -> Any:
    """The model, with its activations and settings moved from its leaves into its structure.

    Anything but an Equinox module that has a function or a flag among its leaves is left as it is.
    """
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, eqx.Module))
    leaves = jax.tree.leaves([node for node in nodes if isinstance(node, eqx.Module)])
    if not any(callable(leaf) or isinstance(leaf, bool | str) for leaf in leaves):
        return model
    return jax.tree.map(_fixed, model)


def _fixed(leaf: Any) -> Any:
    if callable(leaf):
        return as_pytree_callable(leaf)
    for kind, static in ((float, _Float), (int, _Int), (str, _Text)):
        if isinstance(leaf, kind) and not eqx.is_array(leaf):
            return static(leaf)
    if eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jnp.inexact):
        raise TypeError(
            f"A model's arrays are all trained, but this one holds an array of {leaf.dtype}. "
            "Pass its weights alone, and put the rest back inside the loss."
        )
    return leaf
