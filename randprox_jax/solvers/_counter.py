"""The step number, for methods whose parameters vary with it."""

import jax.numpy as jnp

from .._core.types import Index


def counted(steps: Index | None) -> Index | None:
    """One more, but never past the largest integer. None stands for no count, and stays."""
    return None if steps is None else steps + (steps < jnp.iinfo(steps.dtype).max)
