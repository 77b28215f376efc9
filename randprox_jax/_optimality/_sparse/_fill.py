"""What a sparse factorization would cost, found without making one."""

from typing import NamedTuple

import numpy as np
import scipy

from ...problem import HostVector

# Elimination ends once a round takes fewer nodes than this share, or the graph has grown so much.
_FEWEST, _MOST_GROWTH = 0.01, 8


class Fill(NamedTuple):
    """The entries of a factor, and the operations that make it."""

    entries: float
    operations: float

    def plus(self, counts: HostVector) -> "Fill":
        """With further rows or columns of these lengths."""
        counts = counts.astype(float)
        return Fill(self.entries + np.sum(counts), self.operations + np.sum(counts**2))

    def is_within(self, limit: "Fill") -> bool:
        return self.entries <= limit.entries and self.operations <= limit.operations


def has_order_within(matrix: "scipy.sparse.csr_array", limit: Fill) -> bool:
    """Whether some order of a symmetric matrix is seen to keep its factor within the limit.

    Nodes of low degree are eliminated in rounds, and the rest is bounded by its envelope. A minimum
    degree order, which the factorization takes, is seldom worse.
    """
    pattern = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
    graph = scipy.sparse.csr_array(pattern, matrix.shape)
    graph = graph + scipy.sparse.eye_array(matrix.shape[0], dtype=bool, format="csr")
    spent, most_edges, rounds = Fill(0, 0), _MOST_GROWTH * graph.nnz, 0
    while spent.is_within(limit):
        size, degrees = graph.shape[0], np.diff(graph.indptr)
        if spent.plus(np.arange(size)).is_within(limit):
            return True
        is_taken = _independent(graph, degrees)
        edges = graph.nnz + np.sum(degrees[is_taken].astype(float) ** 2)
        is_last = np.mean(is_taken) < _FEWEST or edges > most_edges
        if (is_last or rounds % 4 == 0) and spent.plus(_envelope(graph, degrees)).is_within(limit):
            return True
        if is_last:
            break
        rest = graph[~is_taken]
        links = rest[:, is_taken]
        graph = (rest[:, ~is_taken] + links @ links.T).tocsr()
        spent, rounds = spent.plus(degrees[is_taken] - 1), rounds + 1
    return False


def _independent(graph: "scipy.sparse.csr_array", degrees: HostVector) -> HostVector:
    """The nodes of the lower half by degree that have less than all their neighbors."""
    ranks = degrees + np.random.default_rng(0).random(len(degrees))
    least = np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
    return (ranks == least) & (degrees <= np.median(degrees))


def _envelope(graph: "scipy.sparse.csr_array", degrees: HostVector) -> HostVector:
    """How many rows reach into each column, in a banded order that leaves dense rows to the end."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    is_dense = degrees > 16 + 4 * len(degrees) ** 0.5
    last = np.arange(np.count_nonzero(is_dense))
    if is_dense.all():
        return last
    rest = graph[~is_dense][:, ~is_dense] if len(last) else graph
    places = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    firsts = np.minimum.reduceat(places[rest.indices], rest.indptr[:-1])
    heights = np.cumsum(np.bincount(firsts, minlength=len(places)) - 1)
    return np.concatenate([heights + len(last), last])
