"""Smooth losses that are better taken by their prox than by their Hessian.

The Hessian of a Huber loss is that of the few rows inside its threshold, and tells nothing of the
next step.
"""

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ...._core.types import Step, Vector
from ....functions import ChangedArgument, Composed, Function, Huber, Scaled, SquaredNorm
from ....operators import Operator
from ._matrices import hessian_matrix


def robust_loss(f: Function) -> tuple[Function, Operator] | None:
    """(loss, A), if f is a Huber loss of Ax."""
    if isinstance(f, Scaled) and (inner := robust_loss(f.function)) is not None:
        return Scaled(inner[0], f.factor), inner[1]
    return (f.function, f.operator) if isinstance(f, Composed) and _is_huber(f.function) else None


def _is_huber(loss: Function) -> bool:
    if isinstance(loss, Scaled | ChangedArgument):
        return _is_huber(loss.function)
    return isinstance(loss, Huber)


def most_curvature(loss: Function, A: Operator, zero: Vector) -> Step:
    """The diagonal of A'A times the smoothness of the loss."""
    hessian = hessian_matrix(Composed(SquaredNorm(), A), zero)
    return ravel_pytree(zero)[1]((loss.smoothness * jnp.diag(hessian)).astype(hessian.dtype))
