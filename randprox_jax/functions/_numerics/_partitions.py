"""Ways to divide the entries of x into groups, and the 2-norms of those groups."""

import abc
import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._core import tree
from ..._core.checks import is_concrete
from ..._core.concrete import staying_concrete
from ..._core.numerics import squared_magnitude
from ..._core.shapes import broadcasts_to, describe
from ..._core.types import Like, Step, Vector


class Partition(eqx.Module):
    """Disjoint groups that cover the entries of x. Arrays "per group" hold one number for each."""

    @abc.abstractmethod
    def sums(self, x: Vector) -> Array:
        """The sum of each group."""

    @abc.abstractmethod
    def maxima(self, x: Vector) -> Array:
        """The largest entry of each group, for x >= 0."""

    @abc.abstractmethod
    def spread(self, per_group: Array, x: Vector) -> Array:
        """Each group's number at its entries, in a shape that broadcasts against each leaf."""

    @abc.abstractmethod
    def arrange(self, name: str, numbers: Array, x: Vector) -> Array:
        """A user's weights as an array per group; raises if they or x do not fit."""

    def largest_size(self, x: Vector) -> int:
        """A bound on the number of entries in a group."""
        return tree.size(x)

    def common_step(self, step: Step, x: Vector) -> Array | None:
        """The step per group, if shapes alone show that it is constant within each."""
        first, *others = jax.tree.leaves(step)
        is_shared = all(other is first for other in others)
        return first.reshape(()) if is_shared and first.size == 1 else None

    def scale(self, per_group: Array, x: Vector) -> Vector:
        """Each group times its number."""
        return tree.scale(self.spread(per_group, x), x)

    def where(self, per_group: Array, chosen: Vector, otherwise: Vector) -> Vector:
        """Each group from one vector or the other."""
        return tree.where(self.spread(per_group, chosen), chosen, otherwise)

    def measure(self, x: Vector) -> "Measured":
        """x with each group in a unit of its own, in which no square overflows or underflows."""
        peak = self.maxima(jax.tree.map(jnp.abs, lax.stop_gradient(x)))
        unit, inverse = _powers_of_two(peak)
        x, is_zero = self.scale(inverse, x), peak == 0
        square = self.sums(jax.tree.map(squared_magnitude, x))
        return Measured(x, unit, inverse, jnp.sqrt(jnp.where(is_zero, 1, square)), is_zero)

    def norms(self, x: Vector) -> Array:
        """The 2-norm of each group, with derivative 0 at 0."""
        _, unit, _, length, is_zero = self.measure(x)
        return jnp.where(is_zero, 0, unit * length)


class Measured(NamedTuple):
    """A vector is unit * entries. The length is the 2-norm of the entries, but 1 for zeros."""

    entries: Vector
    unit: Array
    inverse_unit: Array
    length: Array
    is_zero: Array


@jax.jit
def _powers_of_two(size: Array) -> tuple[Array, Array]:
    """A power of two near each size (1 near 0), and its inverse: scaling by them is exact."""
    numbers = jnp.finfo(size.dtype)
    size = jnp.where(size > 0, jnp.clip(size, numbers.tiny, 1 / numbers.tiny), 1)
    exponent = lax.bitcast_convert_type(size, jnp.dtype(f"int{numbers.bits}")) >> numbers.nmant
    opposite = 2 * (numbers.maxexp - 1) - exponent
    unit, inverse = (
        lax.bitcast_convert_type(e << numbers.nmant, size.dtype) for e in (exponent, opposite)
    )
    return unit, inverse


class Whole(Partition):
    """One group: all entries of all leaves."""

    def sums(self, x: Vector) -> Array:
        return tree.total(x)

    def maxima(self, x: Vector) -> Array:
        return tree.largest(x)

    def spread(self, per_group: Array, x: Vector) -> Array:
        return per_group

    def arrange(self, name: str, numbers: Array, x: Vector) -> Array:
        return numbers


class Axes(Partition):
    """Each group runs along some axes. The leaves of a pytree count as stacked along axis 0."""

    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, name: str, axis: int | Sequence[int]):
        axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
        if not all(isinstance(a, int | np.integer) for a in axes):
            raise ValueError(f"{name}: axis must be an integer or a tuple of them, got {axis!r}")
        self.axes = tuple(map(int, axes))

    def within_leaves(self, x: Vector | Like) -> tuple[int, ...]:
        """The axes of each leaf along which a group runs."""
        leaves = jax.tree.leaves(x)
        is_stack = leaves[0] is not x
        rank = leaves[0].ndim + is_stack
        if any(leaf.shape != leaves[0].shape for leaf in leaves):
            raise ValueError(f"Norms across leaves need leaves of one shape, got {describe(x)}")
        if not all(-rank <= axis < rank for axis in self.axes):
            raise ValueError(f"axis {self.axes} is out of range for x of shape {describe(x)}")
        axes = sorted({axis % rank for axis in self.axes})
        if is_stack and 0 not in axes:
            raise ValueError(
                f"The leaves of a pytree count as axis 0, which axis must include, got {self.axes}."
                " For norms within each leaf, use SeparableSum."
            )
        return tuple(axis - 1 for axis in axes[1:]) if is_stack else tuple(axes)

    def shape(self, x: Vector | Like) -> tuple[int, ...]:
        """The shape of an array per group."""
        axes = self.within_leaves(x)
        return tuple(n for axis, n in enumerate(jax.tree.leaves(x)[0].shape) if axis not in axes)

    def _fold(self, combine: Callable[..., Array], along: Callable[..., Array], x: Vector) -> Array:
        return along(reduce(combine, jax.tree.leaves(x)), self.within_leaves(x), initial=0)

    def sums(self, x: Vector) -> Array:
        return self._fold(jnp.add, jnp.sum, x)

    def maxima(self, x: Vector) -> Array:
        return self._fold(jnp.maximum, jnp.max, x)

    def spread(self, per_group: Array, x: Vector) -> Array:
        return jnp.expand_dims(jnp.broadcast_to(per_group, self.shape(x)), self.within_leaves(x))

    def arrange(self, name: str, numbers: Array, x: Vector) -> Array:
        if not broadcasts_to(numbers.shape, shape := self.shape(x)):
            raise ValueError(
                f"{name} has shape {numbers.shape}, which does not fit the norms, of shape {shape}"
            )
        return numbers

    def largest_size(self, x: Vector) -> int:
        return tree.size(x) // max(math.prod(self.shape(x)), 1)

    def common_step(self, step: Step, x: Vector) -> Array | None:
        first, *others = jax.tree.leaves(step)
        axes, rank = self.within_leaves(x), jax.tree.leaves(x)[0].ndim
        shape = (1,) * (rank - first.ndim) + first.shape
        if any(other is not first for other in others) or any(shape[axis] > 1 for axis in axes):
            return None
        return first.reshape(shape).squeeze(axes)


class Listed(Partition):
    """Groups of a vector given by index lists. One more group, with weight 0, holds the rest."""

    labels: Int[Array, " n"]
    count: int = eqx.field(static=True)

    def __init__(self, name: str, groups: Iterable[Any]):
        lists = _index_lists(name, groups)
        indices = np.concatenate(lists)
        uses = np.bincount(indices)
        if (uses > 1).any():
            raise ValueError(
                f"{name}: groups must be disjoint, but index {np.argmax(uses > 1)} appears more "
                "than once. For overlapping groups, take the norms of Kx, where K selects them."
            )
        labels = np.full(len(uses), len(lists), np.int32)
        labels[indices] = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        with staying_concrete():
            self.labels, self.count = jnp.asarray(labels), len(lists)

    def _labels(self, x: Array) -> Array:
        return jnp.pad(self.labels, (0, len(x) - len(self.labels)), constant_values=self.count)

    def sums(self, x: Vector) -> Array:
        return jax.ops.segment_sum(x, self._labels(x), self.count + 1, mode="promise_in_bounds")

    def maxima(self, x: Vector) -> Array:
        return jnp.zeros(self.count + 1, x.dtype).at[self._labels(x)].max(x)

    def spread(self, per_group: Array, x: Vector) -> Array:
        return per_group.at[self._labels(x)].get(mode="promise_in_bounds")

    def restricted(self, indices: Array, x: Array) -> tuple["Listed", Array]:
        """The groups within x[indices], numbered anew, and the old number of each."""
        groups, labels = jnp.unique(
            self._labels(x)[indices], return_inverse=True, size=len(indices)
        )
        own = object.__new__(Listed)
        vars(own).update(labels=labels.astype(jnp.int32), count=len(indices))
        return own, groups

    def require_fit(self, name: str, numbers: Array) -> None:
        """Raise unless there is one number, or one for each listed group."""
        if jnp.shape(numbers) not in ((), (self.count,)):
            raise ValueError(
                f"{name} must be a scalar or hold one number for each of the {self.count} groups, "
                f"got shape {describe(numbers)}"
            )

    def arrange(self, name: str, numbers: Array, x: Vector) -> Array:
        if not isinstance(x, jax.Array) or x.ndim != 1 or len(x) < len(self.labels):
            raise ValueError(
                f"The groups reach index {len(self.labels) - 1}, so x must be a vector of at least "
                f"{len(self.labels)} entries, got shape {describe(x)}"
            )
        return jnp.pad(jnp.broadcast_to(numbers, (self.count,)), (0, 1))


def _index_lists(name: str, groups: Iterable[Any]) -> list[np.ndarray]:
    expected = f"{name}: groups must be lists of indices from 0 up, such as [[0, 1], [2]]"
    if not is_concrete(groups):
        raise ValueError(f"{expected}, known before tracing, got a traced array")
    groups = np.asarray(groups) if isinstance(groups, jax.Array) else groups
    lists = [np.asarray(group) for group in groups] if isinstance(groups, Iterable) else []
    if not lists:
        raise ValueError(f"{expected}, got {groups!r:.60}")
    for group in lists:
        if group.ndim != 1 or (group.size and (group.dtype.kind not in "iu" or group.min() < 0)):
            raise ValueError(f"{expected}, got the group {group.tolist()!r:.60}")
    return [group.astype(np.int64) for group in lists]
