"""CPU settings for the programs of a check, which mostly take longer to compile than to run."""

from functools import partial
from typing import Any

import jax

from .._core.xla.staging import jit

_BRIEF: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    _BRIEF["xla_cpu_use_fusion_emitters"] = False

unoptimized = partial(jit, **_BRIEF, xla_backend_optimization_level=0)
lightly_optimized = partial(jit, **_BRIEF, xla_backend_optimization_level=1)
vectorized = partial(jit, xla_cpu_prefer_vector_width=512)
