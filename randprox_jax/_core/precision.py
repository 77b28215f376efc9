"""Products at full precision. By default a GPU rounds their operands to TF32, a TPU to bfloat16."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Traced = TypeVar("Traced", bound=Callable[..., Any])


def at_full_precision(function: Traced) -> Traced:
    """The function, with exact products and convolutions unless the user has set a precision."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if jax.default_matmul_precision.value is not None:
            return function(*arguments, **options)
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(Traced, call)
