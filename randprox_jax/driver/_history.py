"""A record of a solve whose size does not depend on its length."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Real

from .._core import tree
from .._core.types import Index, Scalar
from ..solvers import Stepper, Work
from ._stats import Stats


class History(eqx.Module):
    """The course of a solve at evenly thinned checks, the first and the last among them.

    The first `length` entries of each array are filled. The rest repeat the last of those, so the
    arrays can be plotted as they are.
    """

    steps: Int[Array, " records"]
    prox_evaluations: Real[Array, " records"]
    gradient_evaluations: Real[Array, " records"]
    objective: Float[Array, " records"]
    primal_residual: Float[Array, " records"]
    dual_residual: Float[Array, " records"]
    length: Int[Array, ""]


def record(stats: Stats, objective: Scalar) -> dict[str, Array]:
    """What a history keeps of one check."""
    names = "steps", *Work._fields[:2], "primal_residual", "dual_residual"
    return {"objective": objective, **{name: getattr(stats, name) for name in names}}


class Recorder(NamedTuple):
    """Keeps every stride-th check and the latest, and doubles the stride when it is full."""

    columns: dict[str, Array]
    stride: Index
    length: Index

    @classmethod
    def empty(cls, record: dict[str, Array], size: int) -> "Recorder":
        columns = jax.tree.map(lambda value: jnp.zeros(size, value.dtype), record)
        return cls(columns, jnp.int32(1), jnp.int32(0))

    def add(self, check: Index, record: dict[str, Array]) -> "Recorder":
        """The recorder after check number 0, 1, ..."""
        slots = jnp.arange(len(self.columns["steps"]))
        is_full = check > self.stride * (len(slots) - 1)
        halved = jax.tree.map(lambda column: column.at[2 * slots].get(mode="clip"), self.columns)
        columns, stride = tree.where(
            is_full, (halved, 2 * self.stride), (self.columns, self.stride)
        )
        slot = -(-check // stride)
        columns = jax.tree.map(lambda old, new: jnp.where(slots >= slot, new, old), columns, record)
        return Recorder(columns, stride, (slot + 1).astype(jnp.int32))

    def history(self, stepper: Stepper) -> History:
        names = Work._fields[:2]
        counts: Any = stepper.reported(Work(*(self.columns[name] for name in names)))
        return History(**self.columns | dict(zip(names, counts, strict=False)), length=self.length)
