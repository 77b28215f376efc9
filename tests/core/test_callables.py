"""Traced arrays that Python functions close over become leaves."""

import functools

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

from randprox_jax._core.callables import with_open_closures


def through_a_helper(b):
    unsortable = {1: 0.0, "a": 0.0}

    def helper(x, again=True):
        return helper(x, False) if again else x * b + unsortable[1]

    return lambda x: helper(x)


@pytest.mark.parametrize(
    "close",
    [
        lambda b: lambda x: x * b,
        lambda b: lambda x, b=b: x * b,
        lambda b: functools.partial(jnp.multiply, b),
        lambda b: Partial(lambda x: x * b),
    ],
    ids=["cell", "default", "partial", "pytree"],
)
def test_the_function_then_uses_its_leaves(close):
    @jax.jit
    def with_twice_the_leaves(b):
        return jax.tree.map(
            lambda leaf: 2 * leaf if isinstance(leaf, jax.Array) else leaf,
            with_open_closures(close(b)),
        )(1.0)

    assert with_twice_the_leaves(3.0) == 6


def test_recursion_and_odd_contents_are_no_obstacle():
    assert jax.jit(lambda b: with_open_closures(through_a_helper(b))(2.0))(3.0) == 6
