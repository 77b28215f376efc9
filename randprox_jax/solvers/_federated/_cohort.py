"""Reading and writing the rows of the clients that take part in a round, and no others."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.devices import Layout
from ..._core.types import Indices, Vector
from ..._core.xla.tables import Table, take_rows
from ...functions import Function, Stacked
from ...gradients import Memory
from ...problem import Problem


class Slots(NamedTuple):
    """Room for a cohort of `size` out of `clients`.

    No client leaves its device, and a whole cohort may lie on one. So on a mesh each device has
    slots for that many, and fills the spare ones with clients whose results are dropped.
    """

    clients: int
    size: int
    layout: Layout | None

    @property
    def devices(self) -> int:
        return 1 if self.layout is None else self.layout.size

    @property
    def per_device(self) -> int:
        return min(self.size, self.clients // self.devices)

    @property
    def hold_everyone(self) -> bool:
        """Whether slot i is client i, so that no row has to move."""
        return self.per_device * self.devices == self.clients

    def on_each_device(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return function(*arrays) if self.layout is None else self.layout.map(function, *arrays)

    def enter(self, arrays: PyTree[Array]) -> PyTree[Array]:
        """Arrays with a row for each client, in the form that a loop carries."""
        if self.hold_everyone:
            return arrays
        return self.on_each_device(lambda own: Table.of(own, self.per_device), arrays)

    def leave(self, table: PyTree[Array]) -> PyTree[Array]:
        """The inverse of `enter`."""
        return table if self.hold_everyone else self.on_each_device(Table.settled, table)

    def fill(self, members: Indices) -> "Cohort":
        """The cohort of these distinct clients."""
        order = jnp.arange(self.size, dtype=jnp.int32)
        if self.hold_everyone:
            everyone = jnp.arange(self.clients, dtype=jnp.int32)
            return Cohort(self, everyone, everyone, ranks_of(members, self.clients))
        if self.layout is None:
            return Cohort(self, members, members, order)
        ranks = ranks_of(members, self.clients).reshape(self.devices, -1)
        rows = jnp.argsort(ranks < 0, axis=1)[:, : self.per_device].astype(jnp.int32)
        clients = rows + ranks.shape[1] * jnp.arange(self.devices, dtype=jnp.int32)[:, None]
        ranks = jnp.take_along_axis(ranks, rows, axis=1)
        return Cohort(self, clients.ravel(), rows.ravel(), ranks.ravel())


class Cohort(NamedTuple):
    """Who is in each slot.

    Attributes:
        rows: the client's row on its own device.
        ranks: its place in the order of the draw; -1 in a spare slot.
    """

    slots: Slots
    clients: Indices
    rows: Indices
    ranks: Indices

    def take(self, arrays: PyTree[Array]) -> PyTree[Array]:
        """The row of each slot's client."""
        if self.slots.hold_everyone:
            return arrays
        return self.slots.on_each_device(take_rows, arrays, self.rows)

    def put(self, arrays: PyTree[Array], old: PyTree[Array], new: PyTree[Array]) -> PyTree[Array]:
        """The arrays in the loop's form, with the members' rows changed from old to new."""
        rows = where_rows(self.ranks >= 0, new, old)
        if self.slots.hold_everyone:
            return rows
        return self.slots.on_each_device(Table.pending, arrays, self.rows, rows)

    def total(self, rows: Vector) -> Vector:
        """The sum over the members."""
        own = where_rows(self.ranks >= 0, rows, jax.tree.map(jnp.zeros_like, rows))
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), own)

    def losses(self, problem: Problem) -> Function:
        """The part of f that belongs to the slots."""
        f = problem.f.rows(self.clients, problem.like)
        if self.slots.layout is None or not isinstance(problem.f, Stacked):
            return f
        varying = self.take(problem.f.terms.varying)
        return eqx.tree_at(
            lambda own: own.terms, f, replace_fn=lambda t: dataclasses.replace(t, varying=varying)
        )


def ranks_of(members: Indices, clients: int) -> Indices:
    """For each client, its place among the members; -1 if it has none."""
    order = jnp.arange(len(members), dtype=jnp.int32)
    return jnp.full(clients, -1, jnp.int32).at[members].set(order, unique_indices=True)


def where_rows(flags: Array, chosen: PyTree[Array], otherwise: PyTree[Array]) -> PyTree[Array]:
    """Each row from one pytree or the other."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(flags.reshape(-1, *(1,) * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, chosen, otherwise)


def by_client(memory: Memory, clients: int) -> tuple[Memory, Memory]:
    """An estimator's memory as a part with a row for each client, and the shared scalars."""
    own, shared = eqx.partition(memory, lambda leaf: leaf.ndim > 0)
    return jax.tree.map(lambda a: a.reshape(clients, -1, *a.shape[1:]), own), shared


def joined(own: Memory, shared: Memory) -> Memory:
    """The inverse of `by_client`."""
    return eqx.combine(jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), own), shared)
