"""Agreement over a graph, as the constraint Wx = 0."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core import dtypes, tree
from ..._core.checks import Requirement, is_concrete
from ..._core.concrete import staying_concrete
from ..._core.devices import Layout
from ..._core.shapes import describe, same_shapes
from ..._core.types import Constant, Flag, Like, Vector
from ...operators import Entries, Operator, Sparse, Spectrum, as_indices, as_operator, matrix_of
from ._gram import RootEquations, semidefinite_conditions
from ._neighbors import Neighbors

Graph = Int[Array, "edges 2"] | Operator | None
"""A list of edges, a gossip matrix, or None for the complete graph."""


def as_graph(graph: Any) -> Graph:
    """Pairs of integers are edges. Anything else must be a matrix."""
    if graph is None:
        return None
    if isinstance(graph, list | tuple):
        graph = np.asarray(graph)
    is_integer = eqx.is_array(graph) and jnp.issubdtype(graph.dtype, jnp.integer)
    if is_integer and graph.shape[1:] == (2,):
        return as_indices("DESTROY: the edges", graph)
    try:
        return as_operator(graph)
    except (TypeError, ValueError) as error:
        expected = "DESTROY: graph must be pairs of nodes or a gossip matrix"
        raise type(error)(f"{expected}. {error}") from None


class Gossip(RootEquations):
    """Wx = 0 along the leading axis of every leaf, where the kernel of W is the constants.

    Attributes:
        matrix: W; None stands for x -> x - mean(x), which is the complete graph.
        neighbors: W again, for nodes that lie on several devices.
    """

    matrix: Operator | None
    nodes: jax.ShapeDtypeStruct = eqx.field(static=True)
    neighbors: Neighbors | None = None

    @classmethod
    def of(cls, graph: Graph, n: int, dtype: np.dtype) -> tuple["Gossip", list[Requirement]]:
        """The equations of a graph on n nodes, and the conditions for them to mean agreement."""
        nodes = jax.ShapeDtypeStruct((n,), dtype)
        if graph is None:
            return cls(None, nodes), []
        if isinstance(graph, Operator):
            matrix, conditions = graph, _matrix_conditions(graph, nodes)
        else:
            message = f"DESTROY: the nodes in the edges must lie between 0 and {n - 1}, got {{}}"
            matrix = _laplacian(graph, nodes)
            conditions = [Requirement((graph >= 0) & (graph < n), message, graph)]
        reached = _reached_from_first(matrix.as_sparse(nodes))
        message = "DESTROY needs a connected graph, but no path leads from node 0 to node {}"
        conditions.append(Requirement(jnp.all(reached), message, jnp.argmin(reached)))
        return cls(matrix, nodes), conditions

    def residual(self, x: Vector) -> Vector:
        if self.matrix is None:
            return self.project(x)
        return jax.tree.map(self.neighbors or self.matrix, x)

    def on_devices(self, graph: Graph, layout: Layout | None) -> "Gossip":
        """The same equations, with their exchanges planned. A traced graph allows no plan."""
        if graph is None or layout is None or not is_concrete(graph):
            return self
        with staying_concrete():
            matrix = graph if isinstance(graph, Operator) else _laplacian(graph, self.nodes)
            neighbors = Neighbors(matrix.as_sparse(self.nodes).to_scipy(), layout)
        return Gossip(self.matrix, self.nodes, dtypes.with_precision(neighbors, self.nodes.dtype))

    def message_size(self, like: Like) -> Constant:
        (n,) = self.nodes.shape
        if self.matrix is None:
            return tree.size(like) // n
        values, rows, columns = self.matrix.as_sparse(self.nodes).entries(self.nodes)
        return jnp.sum((values != 0) & (rows != columns)) / n * (tree.size(like) // n)

    @property
    def eigenvalues(self) -> Spectrum:
        if self.matrix is None:
            return Spectrum(1.0, smallest_positive=1.0)
        squares = self.matrix.spectrum()
        return Spectrum(squares.largest**0.5, smallest_positive=squares.smallest_positive**0.5)

    def project(self, v: Vector) -> Vector:
        return jax.tree.map(lambda leaf: leaf - jnp.mean(leaf, axis=0, keepdims=True), v)

    def start_requirements(self, v: Vector) -> Iterator[Requirement]:
        message = "DESTROY: u0 must have a sum of 0 over the nodes, got {}"
        for leaf in jax.tree.leaves(v):
            total = abs(leaf.sum(0))
            is_zero = ~(total > dtypes.epsilon(leaf) ** 0.5 * abs(leaf).sum(0))
            yield Requirement(is_zero, message, total)

    def power(self, of_eigenvalues: Callable[[Array], Array], x: Vector) -> Vector:
        values, vectors = jnp.linalg.eigh(matrix_of(self.residual, tree.zeros(self.nodes)))
        basis = vectors[:, 1:]
        matrix = jnp.matmul(basis * of_eigenvalues(values[None, 1:]), basis.T, precision="highest")
        return jax.tree.map(lambda leaf: jnp.tensordot(matrix, leaf, 1, precision="highest"), x)


def _laplacian(edges: Int[Array, "edges 2"], nodes: jax.ShapeDtypeStruct) -> Sparse:
    (i, j), signs = edges.T, jnp.array([[1], [1], [-1], [-1]], nodes.dtype)
    entries = Entries.of(signs, jnp.stack([i, j, i, j]), jnp.stack([i, j, j, i]))
    return Sparse.from_entries(entries, nodes.shape * 2)


def _matrix_conditions(matrix: Operator, nodes: jax.ShapeDtypeStruct) -> list[Requirement]:
    domain = matrix.domain(nodes)
    if not (same_shapes(domain, nodes) and same_shapes(matrix.image(nodes), nodes)):
        raise ValueError(
            f"DESTROY: the problem has {nodes.shape[0]} nodes, but the gossip matrix maps shape "
            f"{describe(domain)} to {describe(matrix.image(domain))}"
        )
    start = "DESTROY: the gossip matrix must"
    (symmetric, semidefinite), slack = semidefinite_conditions(start, matrix, nodes)
    sums = matrix(jnp.ones(nodes.shape, nodes.dtype))
    advice = "For a mixing matrix M, whose rows have a sum of 1, pass I - M."
    message = f"{start} have rows with a sum of 0, got {{}}. {advice}"
    return [symmetric, Requirement(abs(sums) <= slack, message, sums), semidefinite]


def _reached_from_first(matrix: Sparse) -> Bool[Array, " nodes"]:
    def spread(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        reached = state[0]
        arrives = reached[matrix.column_indices] & (matrix.values != 0)
        wider = reached.at[matrix.row_indices].max(arrives)
        return wider, jnp.any(wider != reached)

    first = jnp.arange(matrix.shape[0]) == 0
    return lax.while_loop(lambda state: state[1], spread, (first, jnp.array(True)))[0]
