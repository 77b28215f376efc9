"""The restarted iteration on a problem."""

import math
from typing import Any

import jax
from jax.tree_util import Partial

from ...._core.xla.staging import staged
from ....operators import Dense, Sparse, dense_matrix, with_tiles
from ....problem import Problem
from ._diagonal import Diagonal
from ._factored import Factored
from ._iteration import Halpern


@staged
def deterministic_method(problem: Problem, factorize: bool) -> Halpern:
    """The restarted iteration, in the factorized or the diagonal metric."""
    problem = with_small_matrices_dense(problem) if factorize else problem
    return on_given_matrices(with_tiles(problem), factorize)


def on_given_matrices(problem: Problem, factorize: bool) -> Halpern:
    """`deterministic_method`, which makes no copy of a matrix."""
    problem = problem.factorized()
    metric = Factored(problem) if factorize else Diagonal(problem)
    return Halpern.of(problem, metric)


# A sparse product costs about as much as a dense one with this many entries for each nonzero, and
# the second number beside.
_ENTRIES_PER_NONZERO, _ENTRIES_PER_CALL = 10, 4096


_MOST_ENTRIES = 1 << 17


def with_small_matrices_dense(problem: Problem) -> Problem:
    """The same problem, with those small sparse matrices dense that are faster to apply so."""

    def faster(node: Any) -> Any:
        if not isinstance(node, Sparse):
            return node
        most = min(_ENTRIES_PER_NONZERO * node.values.size + _ENTRIES_PER_CALL, _MOST_ENTRIES)
        return Dense(dense_matrix(node, node.domain())) if math.prod(node.shape) <= most else node

    # What a user's own code holds stays as it was given.
    return jax.tree.map(faster, problem, is_leaf=lambda node: isinstance(node, Sparse | Partial))
