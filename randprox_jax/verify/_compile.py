"""Compiling programs that run for less time than XLA would spend on them."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def briefly_compiled(function: Function) -> Function:
    """`eqx.filter_jit` with about half the compilation. It cannot be called under `jit`."""
    return eqx.filter_jit(function, compiler_options=_OPTIONS)  # type: ignore[call-overload]
