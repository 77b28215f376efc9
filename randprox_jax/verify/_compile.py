"""CPU settings for the programs of a check, which mostly take longer to compile than to run."""

from functools import partial

from .._core.xla.staging import UNOPTIMIZED, jit

unoptimized = partial(jit, **UNOPTIMIZED)
lightly_optimized = partial(jit, **UNOPTIMIZED | {"xla_backend_optimization_level": 1})
vectorized = partial(jit, xla_cpu_prefer_vector_width=512)
