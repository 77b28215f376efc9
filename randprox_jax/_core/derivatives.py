"""Giving a fast computation the derivatives of a plain one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


def differentiated_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, except under differentiation, where the equal function `plain` takes its place.

    Loops of unknown length have no reverse mode; this lends them one. Arrays to differentiate
    must come as arguments, not through closures.
    """
    wrapped = eqx.filter_custom_jvp(lambda *args: fast(*args))
    wrapped.def_jvp(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))
    return wrapped


def constant(module: Any) -> Any:
    """The module, cut off from differentiation."""
    arrays, rest = eqx.partition(module, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)
