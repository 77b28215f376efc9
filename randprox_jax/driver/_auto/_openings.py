"""Which random method suits a problem, from its types and shapes alone."""

from typing import NamedTuple

from ..._core import tree
from ...functions import Composed, Huber, LeastSquares, Logistic
from ...operators._dense import Dense
from ...operators._sparse import Sparse
from ...problem import Blocks, Problem
from ...randomizers import Importance
from ...solvers import RandProx, Solver, Stepper
from ...solvers._coordinate import CoordinatePrimalDual
from ...solvers._randprox._primal import is_round
from .._quadratics import is_affine, is_quadratic
from ._choice import FEW_UNKNOWNS, deterministic_method, is_real
from ._handover import Handover
from ._terms import count_numbers

# With fewer blocks or coordinates than this, a whole pass is too cheap for sampling to matter.
_MANY = 2048
# A random method gets about as many passes as the method after it is expected to cost.
_PASSES_BEFORE_FACTORED, _PASSES_BEFORE_DIAGONAL = 64, 1000


class Opening(NamedTuple):
    """A random method to begin with, and the number of its steps in one pass over the data."""

    solver: Solver
    name: str
    pass_length: int


def with_random_opening(problem: Problem, factorize: bool) -> Stepper | None:
    """A random method and then the deterministic one; None if no random method suits."""
    if (opening := random_opening(problem)) is None:
        return None
    passes = _PASSES_BEFORE_FACTORED if factorize else _PASSES_BEFORE_DIAGONAL
    first, then = opening.solver.bind(problem), deterministic_method(problem, factorize)
    steps = first.gamma, first.tau
    return Handover(then.problem, *steps, first, then, opening.name, opening.pass_length, passes)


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
    is_narrow = tree.size(problem.like) <= max(FEW_UNKNOWNS, 4 * row_length)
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
