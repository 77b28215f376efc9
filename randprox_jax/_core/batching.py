"""Control flow that still saves work under `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp

from .types import Flag


@jax.custom_batching.custom_vmap
def true_unless_batched(flag: Flag) -> Flag:
    """For a flag that holds for some member of a batch: alone, it is true, and XLA is told so."""
    return jnp.ones_like(flag)


@true_unless_batched.def_vmap
def _keep_flag(size: int, batched: Any, flag: Flag) -> tuple[Flag, Any]:
    return flag, batched[0]
