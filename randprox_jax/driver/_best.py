"""The best point that a solve has checked, and when it last got better."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import tree
from .._core.types import Flag, Index, Scalar, Vector
from .._optimality import Estimate

# A point is progress if its merit is below this share of the record.
PROGRESS = 0.9
# An error estimate counts up to this multiple of what is allowed.
_WORST = 1e12


class Best(NamedTuple):
    """A lower merit is better. `errors` are the two residuals and the error estimate."""

    x: Vector
    u: Vector | None
    errors: Float[Array, "3"]
    merit: Scalar
    record: Scalar
    since: Index

    @classmethod
    def none(cls, x: Vector, u: Vector | None, dtype: jnp.dtype) -> "Best":
        worst = jnp.full((), jnp.inf, dtype)
        return cls(x, u, jnp.full(3, worst), worst, worst, jnp.zeros((), int))

    def updated(
        self, x: Vector, u: Vector | None, errors: Float[Array, "3"], merit: Scalar, done: Index
    ) -> "Best":
        # A later point wins a tie, as where the residuals are still as large as their terms.
        is_better = (merit <= self.merit) & tree.every(jnp.isfinite, (x, errors[:2]))
        point = tree.where(is_better, (x, u, errors, merit), self[:4])
        is_progress = is_better & (merit < PROGRESS * self.record)
        return Best(*point, *tree.where(is_progress, (merit, done), (self.record, self.since)))


def merit(excess: Scalar, are_met: Flag, estimate: Estimate) -> Scalar:
    """Above 1, the residual over its tolerance. Points that meet it rank below, by their error."""
    error = jnp.fmin(estimate.error / estimate.allowed, _WORST) / _WORST
    return jnp.where(are_met, error, jnp.fmin(jnp.maximum(excess, 1.001), jnp.inf))
