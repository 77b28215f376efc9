"""Compiler settings for the programs of a check, which mostly take longer to compile than to run.

A function that is compiled with any of these cannot be called under `jit`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

_BRIEF: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    _BRIEF["xla_cpu_use_fusion_emitters"] = False


def _jit_with(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    jit: Any = eqx.filter_jit
    return lambda function: jit(function, compiler_options=options)


unoptimized = _jit_with(**_BRIEF, xla_backend_optimization_level=0)
lightly_optimized = _jit_with(**_BRIEF, xla_backend_optimization_level=1)
vectorized = _jit_with(xla_cpu_prefer_vector_width=512)
