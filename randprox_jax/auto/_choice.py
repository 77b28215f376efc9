"""Which deterministic method suits a problem, from its types and shapes alone."""

from .._core import dtypes, tree
from ..operators import Difference, Gradient, Identity, Operator
from ..problem import Problem
from ..solvers import count_numbers, listed_terms

# A full metric is always cheap up to the first number of unknowns, and never beyond the second.
FEW_UNKNOWNS, _MOST_UNKNOWNS = 128, 1024
# Between them, it may hold this many times as many numbers as the problem.
_METRIC_SHARE = 32
# Up to this many unknowns it is used even where a diagonal one would do.
_TINY = 32
_MOST_DENSE_ENTRIES = 1 << 24


def is_real(problem: Problem) -> bool:
    """Whether x and u are real."""
    return not dtypes.is_complex((problem.like, problem.dual_like))


def has_few_unknowns(problem: Problem) -> bool:
    """Whether a matrix with a row and a column for each unknown is worth its cost."""
    unknowns, rows = tree.size(problem.like), tree.size(problem.dual_like)
    if unknowns > _TINY and _is_mild(problem):
        return False
    numbers = count_numbers((problem.f, problem.K))
    is_small = unknowns <= FEW_UNKNOWNS or unknowns**2 <= _METRIC_SHARE * numbers
    return is_small and unknowns <= _MOST_UNKNOWNS and unknowns * rows <= _MOST_DENSE_ENTRIES


def _is_mild(problem: Problem) -> bool:
    """Whether only first differences couple the entries: cheap steps then beat a factorization."""

    def is_mild(K: Operator) -> bool:
        return isinstance(K, Identity | Gradient) or (isinstance(K, Difference) and K.order == 1)

    return problem.f.is_separable and all(is_mild(K) for _, K in listed_terms(problem))


def is_factorized(problem: Problem, factorize: bool | None) -> bool:
    """Whether the deterministic method takes a factorized metric."""
    return (has_few_unknowns(problem) if factorize is None else factorize) and is_real(problem)
