"""CPU settings for the programs of a check, which mostly take longer to compile than to run."""

from collections.abc import Callable
from typing import Any

from .._core.xla.staging import UNOPTIMIZED, jit, unoptimized as unoptimized

Program = Callable[..., Any]


def lightly_optimized(function: Program) -> Program:
    return jit(function, **UNOPTIMIZED | {"xla_backend_optimization_level": 1})


def vectorized(function: Program) -> Program:
    return jit(function, xla_cpu_prefer_vector_width=512)
