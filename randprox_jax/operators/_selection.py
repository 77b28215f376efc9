"""Picking entries, and groups of entries, of an array."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import Requirement, is_concrete
from .._core.concrete import staying_concrete
from .._core.dtypes import precision
from .._core.types import Constant, Indices, Like
from .._core.xla.tables import take_rows
from ._base import Diagonalization, Operator
from ._elementary import Identity
from ._linalg._entries import Entries, Widths
from ._linalg._spectrum import Spectrum, squares_spectrum
from ._shapes import as_indices, as_shape, leading_domain, require_leading_shape, with_trailing_axes
from ._taps import add_rows


class Selection(Operator):
    """x -> x[indices] on the raveled leading axes of x, with zeros where `present` is false."""

    indices: eqx.AbstractVar[Int[Array, "..."]]
    present: eqx.AbstractVar[Bool[Array, "..."] | None]
    shape: eqx.AbstractVar[tuple[int, ...]]

    def _index_requirements(self, name: str) -> Iterator[Requirement]:
        size = math.prod(self.shape)
        message = f"{name} must lie between 0 and {size - 1}, got {{}}"
        yield Requirement((self.indices >= 0) & (self.indices < size), message, self.indices)

    def _without_padding(self, u: Array) -> Array:
        if self.present is None:
            return u
        return jnp.where(with_trailing_axes(self.present, u.ndim), u, 0)

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, self.shape)
        trailing = x.shape[len(self.shape) :]
        picked = take_rows(x.reshape(-1, *trailing), self.indices.ravel())
        return self._without_padding(picked.reshape(*self.indices.shape, *trailing))

    def adjoint(self, u: Array) -> Array:
        require_leading_shape(self, u, self.indices.shape)
        return self.add_adjoint(jnp.zeros(self.shape + u.shape[self.indices.ndim :], u.dtype), u)

    def add_adjoint(self, x: Array, u: Array) -> Array:
        trailing = x.shape[len(self.shape) :]
        rows = self._without_padding(u).reshape(-1, *trailing)
        return add_rows(x.reshape(-1, *trailing), self.indices.ravel(), rows).reshape(x.shape)

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain(self.shape, output, self.indices.ndim)

    def _ones(self) -> Array:
        """1 for each output that is picked and 0 for padding, in no particular precision."""
        return self._without_padding(jnp.full(self.indices.shape, 1.0))

    def _counts(self) -> Array:
        """How often each entry is picked: the diagonal of K'K."""
        counts = jnp.zeros(math.prod(self.shape), jnp.int32)
        return counts.at[self.indices].add(self._ones().astype(jnp.int32)).reshape(self.shape) * 1.0

    def exact_spectrum(self) -> Spectrum:
        bounds = squares_spectrum(self._counts())
        is_onto = (bounds.largest == 1) & (self.present is None)
        return Spectrum(
            bounds.largest, bounds.smallest_input, 1.0 * is_onto, bounds.smallest_positive
        )

    def diagonalization(self, like: Like) -> Diagonalization:
        return Diagonalization(Identity(), with_trailing_axes(self._counts(), like.ndim))

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return SelectedRows(*take_rows((self.indices, self.present), indices), self.shape)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        # The longest run of one index within a row. Padding gets negative indices, all distinct.
        filler = -1 - jnp.arange(self.indices.size).reshape(self.indices.shape)
        rows = jnp.where(self._ones() > 0, self.indices, filler).reshape(len(self.indices), -1)
        rows, at = jnp.sort(rows, axis=1), jnp.arange(rows.shape[1])[None]
        run_starts = jax.lax.cummax(jnp.where(rows != jnp.roll(rows, 1, axis=1), at, 0), axis=1)
        return (jnp.max(at - run_starts, axis=1) + 1).astype(precision(like))

    @property
    def widths(self) -> Widths:
        return Widths(1, math.inf if self.frame_bound is None else 1)

    def entries(self, like: Like) -> Entries:
        rows = np.arange(self.indices.size).reshape(self.indices.shape)
        own = Entries.of(self._ones(), rows, self.indices)
        return own.along_leading_axis(like.shape[len(self.shape) :])


class SelectedRows(Selection):
    """A few rows of a selection."""

    indices: Int[Array, "..."]
    present: Bool[Array, "..."] | None
    shape: tuple[int, ...] = eqx.field(static=True)


class Select(Selection):
    """x -> x[indices].

    Args:
        indices: integers in an array of any shape, repeats allowed; or a boolean mask that is
            known before tracing. A traced mask is `Diagonal(mask)`.
        shape: the length or shape of x, which integers index in raveled order. A mask gives it.
    """

    indices: Int[Array, "..."]
    present: None
    shape: tuple[int, ...] = eqx.field(static=True)
    is_distinct: bool = eqx.field(static=True)

    def __init__(self, indices: Any, shape: int | tuple[int, ...] | None = None):
        if is_concrete(indices) and (mask := np.asarray(indices)).dtype == bool:
            if shape is not None and as_shape("Select: shape", shape) != mask.shape:
                raise ValueError(f"Select: a mask must have shape {shape}, got {mask.shape}")
            indices, shape = np.flatnonzero(mask), mask.shape
        elif getattr(indices, "dtype", None) == jnp.bool_:
            raise ValueError("Select: a traced mask gives Kx no fixed shape. Use `Diagonal(mask)`.")
        self.indices, self.present = as_indices("Select: indices", indices), None
        self.shape = as_shape("Select: shape", shape)
        self.is_distinct = (
            is_concrete(self.indices) and np.unique(self.indices).size == self.indices.size
        )

    def requirements(self) -> Iterator[Requirement]:
        return self._index_requirements("Select: indices")

    @property
    def frame_bound(self) -> Constant | None:
        return 1.0 if self.is_distinct else None


class SelectGroups(Selection):
    """x -> the entries of each group, where groups may overlap.

    Row i of Kx holds x[groups[i]], filled up with zeros to the size of the largest group, so that
    `L21Norm(axis=1)` of it is the overlapping group norm and a solver can sample groups.

    Args:
        groups: lists of indices, or one integer array with a row for each group.
        shape: the length or shape of x, which is indexed in raveled order.
        flat: put the groups end to end instead, for `GroupNorm(K.partition)`. This saves the
            zeros when sizes differ widely.
    """

    indices: Int[Array, "..."]
    present: Bool[Array, "groups width"] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    flat_sizes: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, groups: Iterable[Any], shape: int | tuple[int, ...], *, flat: bool = False):
        self.shape = as_shape("SelectGroups: shape", shape)
        members, sizes = _members(groups)
        present = np.arange(sizes.max())[None] < sizes[:, None] if not flat else np.array(True)
        with staying_concrete():
            if not flat:
                places = np.cumsum(present).reshape(present.shape) - 1
                members = members[places]
            self.indices = as_indices("SelectGroups: groups", members)
            self.present = None if present.all() else jnp.asarray(present)
        self.flat_sizes = tuple(sizes.tolist()) if flat else None

    def requirements(self) -> Iterator[Requirement]:
        return self._index_requirements("SelectGroups: the indices in groups")

    @property
    def partition(self) -> list[list[int]]:
        """For each group, its places in the raveled Kx. These never overlap."""
        sizes = self.flat_sizes or self.indices.shape[1:] * len(self.indices)
        bounds = itertools.accumulate(sizes, initial=0)
        return [list(range(*ends)) for ends in itertools.pairwise(bounds)]


def _members(groups: Any) -> tuple[Any, np.ndarray]:
    """The indices of all groups end to end, and the size of each group."""
    if eqx.is_array(groups) and groups.ndim == 2 and groups.size:
        members = np.asarray(groups) if is_concrete(groups) else groups
        return members.ravel(), np.full(len(groups), groups.shape[1])
    lists = [np.asarray(group) for group in groups]
    if not lists or any(group.ndim != 1 or group.size == 0 for group in lists):
        raise ValueError(
            "SelectGroups: groups must be nonempty lists of indices, "
            f"got shapes {[group.shape for group in lists]!s:.80}"
        )
    return np.concatenate(lists), np.array([len(group) for group in lists])
