import functools

import jax

# These tests spend their time compiling, not running.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
