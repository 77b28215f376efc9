"""Removing the rounding error that a distant point leaves in its projection."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import tree
from ..._core.types import Flag, Vector

# Each pass leaves a rounding error of the last one, so this many span all exponents.
_MOST_PASSES = 48


def refined(project: Callable[[Vector], Vector], is_off: Callable[..., Flag], x: Vector) -> Vector:
    """x, projected again while it is off. The derivatives stay those of x.

    The two functions must hold constants only.
    """

    def goes_on(state: tuple[Array, Vector]) -> Flag:
        return (state[0] < _MOST_PASSES) & is_off(state[1])

    fixed = lax.stop_gradient(x)
    _, better = lax.while_loop(goes_on, lambda s: (s[0] + 1, project(s[1])), (jnp.int32(0), fixed))
    return tree.add(better, tree.subtract(x, fixed))
