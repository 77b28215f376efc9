"""Computing on known numbers at once, although a transformation is tracing."""

import contextlib

import jax
import jax.numpy as jnp


def staying_concrete() -> contextlib.AbstractContextManager[None]:
    """`jax.ensure_compile_time_eval`, except under `shard_map` on a mesh that is set.

    An array made there lies on manual axes, and JAX cannot compute with it. So it is traced.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        with jax.ensure_compile_time_eval():
            mesh = getattr(jnp.asarray(0.0).sharding, "mesh", None)
        if mesh is not None and mesh.manual_axes:
            return contextlib.nullcontext()
    return jax.ensure_compile_time_eval()
