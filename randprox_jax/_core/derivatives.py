"""Giving a fast computation the derivatives of a plain one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx


def differentiated_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, except under differentiation, where the equal function `plain` takes its place.

    Loops of unknown length have no reverse mode; this lends them one. Arrays to differentiate
    must come as arguments, not through closures.
    """
    wrapped = eqx.filter_custom_jvp(lambda *args: fast(*args))
    wrapped.def_jvp(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))
    return wrapped
