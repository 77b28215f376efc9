"""A gossip matrix whose nodes lie on several devices, which exchange along its edges only."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Int

from ..._core.devices import Layout
from ...operators import Triples

Links = tuple[tuple[int, int], ...]
"""Pairs of a sending and a receiving device, in which no device sends or receives twice."""


class Neighbors(eqx.Module):
    """x -> Wx. A device receives the nodes that its own are linked to, and then multiplies.

    Attributes:
        links: the exchanges, one for each distance between linked devices.
        outgoing: for each exchange, the nodes that each device sends, by their place on it.
        rows: each device's rows of W. The columns are its own nodes, and then those it received.
    """

    layout: Layout = eqx.field(static=True)
    links: tuple[Links, ...] = eqx.field(static=True)
    outgoing: tuple[Int[Array, "devices sent"], ...]
    rows: Triples

    def __init__(self, matrix: "scipy.sparse.csr_array", layout: Layout):
        devices, each = layout.size, matrix.shape[0] // layout.size
        entries = scipy.sparse.coo_array(matrix)
        entries.eliminate_zeros()
        receivers, (senders, places) = entries.row // each, divmod(entries.col, each)
        distances, columns, width = (receivers - senders) % devices, places.copy(), each
        links, outgoing = [], []
        for distance in np.unique(distances[distances > 0]).tolist():
            crosses = distances == distance
            nodes, which = np.unique(entries.col[crosses], return_inverse=True)
            owners = nodes // each
            slots = np.arange(len(nodes)) - np.searchsorted(owners, owners)
            sent = np.zeros((devices, slots.max() + 1), np.int32)
            sent[owners, slots] = nodes % each
            columns[crosses], width = width + slots[which], width + sent.shape[1]
            links.append(tuple((a, (a + distance) % devices) for a in np.unique(owners).tolist()))
            outgoing.append(sent)
        own = scipy.sparse.csr_array(
            (entries.data, (entries.row, columns)), (devices * each, width)
        )
        self.layout, self.links = layout, tuple(links)
        self.outgoing, self.rows = jax.tree.map(
            jnp.asarray, (tuple(outgoing), Triples.in_parts(own, devices))
        )

    def __call__(self, x: Array) -> Array:
        def on_device(x: Array, *tables: tuple[Array, ...]) -> Array:
            outgoing, rows = jax.tree.map(lambda table: table[0], tables)
            received = [
                lax.ppermute(x[nodes], self.layout.axis, links)
                for nodes, links in zip(outgoing, self.links, strict=True)
            ]
            return rows.times(jnp.concatenate([x, *received]), len(x))

        return self.layout.map(on_device, x, self.outgoing, self.rows)
