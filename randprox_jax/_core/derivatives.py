"""Giving a fast computation the derivatives of a plain one."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from . import tree
from .dtypes import epsilon
from .numerics import safe_divide
from .precision import at_full_precision
from .types import Vector


def differentiated_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, except under differentiation, where the equal function `plain` takes its place.

    Loops of unknown length have no reverse mode; this lends them one. Arrays to differentiate
    must come as arguments, not through closures.
    """
    # The rule may be traced long after the call, outside its setting.
    wrapped, exact = eqx.filter_custom_jvp(lambda *args: fast(*args)), at_full_precision(plain)
    wrapped.def_jvp(lambda primals, tangents: eqx.filter_jvp(exact, primals, tangents))
    return wrapped


def constant(module: Any) -> Any:
    """The module, cut off from differentiation."""
    arrays, rest = eqx.partition(module, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def symmetric_derivative(
    field: Callable[[Vector], Vector], at: Vector
) -> tuple[Vector, Callable[[Vector], Vector]]:
    """The value of a gradient or a prox, and its derivative as a map.

    A user's function may have one mode of differentiation only, or none: then it is differenced.
    """

    def conjugated(v: Vector) -> Vector:
        return jax.tree.map(jnp.conj, v)

    def by_reverse() -> tuple[Vector, Callable[[Vector], Vector]]:
        value, pull_back = jax.vjp(field, at)
        return value, lambda v: conjugated(pull_back(conjugated(tree.conform(v, value)))[0])

    def by_forward() -> tuple[Vector, Callable[[Vector], Vector]]:
        value, push = jax.linearize(field, at)
        return value, lambda v: push(tree.conform(v, at))

    for attempt in (by_reverse, by_forward):
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            value, derivative = attempt()
            jax.eval_shape(derivative, at)
            return value, derivative
    value, size = field(at), tree.norm(at)

    def differenced(v: Vector) -> Vector:
        step = safe_divide(epsilon(at) ** 0.5 * jnp.where(size > 0, size, 1), tree.norm(v), 1)
        moved = tree.conform(tree.add_scaled(at, step, v), at)
        return tree.divide(tree.subtract(field(moved), value), step)

    return value, differenced


def with_tangent_of(rough: Vector, exact: Vector) -> Vector:
    """The value of `exact` with the derivatives of `rough`. Unrolled steps need no better."""
    return _with_tangent_of(rough, constant(exact))


@jax.custom_jvp
def _with_tangent_of(rough: Vector, exact: Vector) -> Vector:
    return exact


_with_tangent_of.defjvp(lambda primals, tangents: (_with_tangent_of(*primals), tangents[0]))
