"""Which methods suit a problem, from its types and shapes alone."""

from typing import NamedTuple

from ..._core import dtypes, tree
from ...functions import Composed, Huber, LeastSquares, Logistic
from ...operators import Difference, Gradient, Identity, Operator
from ...operators._dense import Dense
from ...operators._sparse import Sparse
from ...problem import Blocks, Problem
from ...randomizers import Importance
from ...solvers import RandProx, Solver
from ...solvers._coordinate import CoordinatePrimalDual
from ...solvers._randprox._primal import is_round
from .._quadratics import is_affine, is_quadratic
from ._terms import count_numbers, listed_terms

# A full metric is always cheap up to the first number of unknowns, and never beyond the second.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 128, 1024
# Between them, it may hold this many times as many numbers as the problem.
_METRIC_SHARE = 32
# Up to this many unknowns it is used even where a diagonal one would do.
_TINY = 32
_MOST_DENSE_ENTRIES = 1 << 24
# With fewer blocks or coordinates than this, a whole pass is too cheap for sampling to matter.
_MANY = 2048


class Opening(NamedTuple):
    """A random method to begin with, and the number of its steps in one pass over the data."""

    solver: Solver
    name: str
    pass_length: int


def is_real(problem: Problem) -> bool:
    """Whether x and u are real."""
    return not dtypes.is_complex((problem.like, problem.dual_like))


def has_few_unknowns(problem: Problem) -> bool:
    """Whether a matrix with a row and a column for each unknown is worth its cost."""
    unknowns, rows = tree.size(problem.like), tree.size(problem.dual_like)
    if unknowns > _TINY and _is_mild(problem):
        return False
    numbers = count_numbers((problem.f, problem.K))
    is_small = unknowns <= _FEW_UNKNOWNS or unknowns**2 <= _METRIC_SHARE * numbers
    return is_small and unknowns <= _MOST_UNKNOWNS and unknowns * rows <= _MOST_DENSE_ENTRIES


def _is_mild(problem: Problem) -> bool:
    """Whether only first differences couple the entries: cheap steps then beat a factorization."""

    def is_mild(K: Operator) -> bool:
        return isinstance(K, Identity | Gradient) or (isinstance(K, Difference) and K.order == 1)

    return problem.f.is_separable and all(is_mild(K) for _, K in listed_terms(problem))


def random_opening(problem: Problem) -> Opening | None:
    """The random method whose steps are cheap on this problem, if there is one."""
    if _has_cheap_rows(problem):
        return Opening(RandProx(Importance()), "RandProx on sampled rows", Blocks(problem).count)
    if _has_cheap_columns(problem):
        return Opening(CoordinatePrimalDual(), "coordinate descent", tree.size(problem.like))
    return None


def _has_cheap_rows(problem: Problem) -> bool:
    """Whether h has many rows, and a step on one costs little more than that row."""
    blocks, f, g = Blocks(problem), problem.f, problem.g
    if not (problem.has("h") and blocks.are_rows and blocks.count >= _MANY and problem.K.has_rows):
        return False
    # Without a squared norm no step length is known to be good.
    has_ridge = any(is_quadratic(part) and not is_affine(part) for part in (f, g))
    row_length = count_numbers(problem.K) / blocks.count
    is_lazy = isinstance(problem.K, Sparse) and is_round(f) and is_round(g)
    is_narrow = tree.size(problem.like) <= max(_FEW_UNKNOWNS, 4 * row_length)
    is_simple = is_quadratic(f) and f.is_separable and g.is_separable
    return has_ridge and is_simple and (is_lazy or is_narrow)


def _has_cheap_columns(problem: Problem) -> bool:
    """Whether it is a loss of Ax and a separable g, for a matrix A with many columns."""
    f, like = problem.f, problem.like
    is_loss = isinstance(f, LeastSquares) or (
        isinstance(f, Composed) and isinstance(f.function, Logistic | Huber)
    )
    if not (is_loss and isinstance(f.operator, Dense | Sparse) and is_real(problem)):  # type: ignore[attr-defined]
        return False
    is_long = like.ndim == 1 and like.size >= _MANY
    return is_long and problem.g.is_separable and not problem.has("h")
