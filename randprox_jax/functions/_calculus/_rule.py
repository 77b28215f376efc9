"""What the calculus rules share."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.dtypes import epsilon
from ..._core.shapes import like_of
from ..._core.types import Like, Scalar, Step, Vector
from ..._core.xla.staging import jit
from .._base import Function, has_plain_rows
from .._entrance import fitted


class Rule(Function):
    """A function made from one other, whose flags it has unless it says otherwise."""

    function: eqx.AbstractVar[Function]
    _forwards_steps = True

    def numbers(self) -> Vector:
        """The rule's own numbers that broadcast against x."""
        return ()

    def fitted_numbers(self, name: str, x: Vector) -> Vector:
        """The rule's own numbers in the structure of x; raises if they do not fit."""
        return fitted(f"{type(self).__name__}: {name}", self.numbers(), x)

    @property
    def is_smooth(self) -> bool:
        return self.function.is_smooth

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    @property
    def has_weighted_prox(self) -> bool:
        return self.has_prox and self.function.has_weighted_prox

    @property
    def is_separable(self) -> bool:
        return self.function.is_separable

    @property
    def is_indicator(self) -> bool:
        return self.function.is_indicator

    def domain(self) -> Like | None:
        arrays = jax.tree.leaves(self.numbers())
        own = like_of(self.numbers()) if arrays and all(map(jnp.ndim, arrays)) else None
        return widest([self.function.domain(), own])

    def splits_by_rows(self, like: Like) -> bool:
        return self.function.splits_by_rows(like) and has_plain_rows(self.numbers(), like)


def widest(domains: list[Like | None]) -> Like | None:
    """Of the shapes that several parts suggest for x, the one with the most entries."""
    return max((like for like in domains if like is not None), key=tree.size, default=None)


def is_scalar(numbers: Vector) -> bool:
    """Whether this is one number rather than an array or a pytree of them."""
    return eqx.is_array_like(numbers) and jnp.ndim(numbers) == 0


def combine(operation: Callable[..., Array], step: Step, numbers: Vector, x: Vector) -> Step:
    """operation(step, numbers), spread no further into the structure of x than it must be."""
    if eqx.is_array(numbers):
        return jax.tree.map(lambda leaf: operation(leaf, numbers), step)
    if eqx.is_array(step):
        return jax.tree.map(lambda leaf: operation(step, leaf), numbers)
    return jax.tree.map(operation, tree.spread(step, x), tree.spread(numbers, x))


@jit
def value_despite_rounding(
    function: Function, y: Vector, sizes: Vector, finite_part: bool = False
) -> Scalar:
    """fun(y), for a y computed from numbers of these sizes, whose rounding may leave the domain."""
    evaluate = function.finite_part if finite_part else function
    value = evaluate(y)
    if function.is_smooth or not function.has_prox:
        return value
    return jax.lax.cond(
        value == jnp.inf, lambda: evaluate(_repaired(function, y, sizes)), lambda: value
    )


def _repaired(function: Function, y: Vector, sizes: Vector) -> Vector:
    """y, moved into the domain if it is within its rounding error of it."""
    arrays, rest = eqx.partition((function, y, sizes), eqx.is_inexact_array)
    function, fixed, sizes = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    # With step 0, a prox is the projection on the domain.
    nearest = function.prox(fixed, 0.0)
    gaps = tree.subtract(nearest, fixed)
    if function.is_separable:
        near = jax.tree.map(lambda gap, size: abs(gap) <= 4 * epsilon(y) * size, gaps, sizes)
    else:
        near = tree.spread(tree.norm(gaps) <= 16 * epsilon(y) * tree.norm(sizes), y)
    return jax.tree.map(with_better_digits, y, near, nearest)


def with_better_digits(x: Array, where: Array, better: Array) -> Array:
    """x, with its own derivatives, but in places a value that has less rounding error."""
    kept = jax.lax.stop_gradient(better) + (x - jax.lax.stop_gradient(x))
    return jnp.where(where & jnp.isfinite(x), kept, x)
