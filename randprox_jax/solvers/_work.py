"""The work that steps do."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike, Real

from .._core.dtypes import has_64_bits


class Work(NamedTuple):
    """Proxes of blocks of h, and gradients of terms of f."""

    prox_evaluations: Real[ArrayLike, ""]
    gradient_evaluations: Real[ArrayLike, ""]

    @classmethod
    def none(cls) -> "Work":
        # These counts outgrow int32 within seconds, so without 64 bits they are floats.
        zero = jnp.zeros((), jnp.int64 if has_64_bits() else jnp.float32)
        return cls(zero, zero)
