"""Which random method suits a problem, from its types and shapes alone."""

from typing import NamedTuple

import numpy as np

from .._core import tree
from ..functions import Composed, Huber, LeastSquares, Logistic
from ..operators import Dense, Sparse
from ..problem import Blocks, Problem, is_quadratic
from ..randomizers import Importance
from ..solvers import (
    CoordinatePrimalDual,
    Deferred,
    Handover,
    RandProx,
    Solver,
    Stepper,
    count_numbers,
    deterministic_method,
    dual_ascent,
    has_ridge,
    is_classifier,
    is_round,
    newton,
)
from ._choice import FEW_UNKNOWNS, is_real

# With fewer blocks or coordinates than this, a whole pass is too cheap for sampling to matter.
_MANY = 2048
# A random method gets about as many passes as the method after it is expected to cost.
_PASSES_BEFORE_FACTORED, _PASSES_BEFORE_DIAGONAL = 64, 1000
# Newton's method goes alone if a step costs at most this many passes.
_CHEAP_NEWTON = 8
_MOST_FOR_NEWTON = 1024
_ASCENT = "dual coordinate ascent"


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
    first = opening.solver.bind(problem)
    return handed_over(problem, factorize, first, opening.name, opening.pass_length, passes)


def handed_over(
    problem: Problem, factorize: bool, first: Stepper, name: str, pass_length: int, passes: int
) -> Stepper:
    """So many passes of the first method, and then the deterministic one."""
    then = deterministic_method(problem, factorize)
    return Handover(then.problem, first.gamma, first.tau, first, then, name, pass_length, passes)


def classifier_method(problem: Problem, random: bool) -> Stepper | None:
    """Newton's method, dual coordinate ascent, or one after the other; None if neither suits."""
    if not is_classifier(problem):
        return None
    unknowns, numbers = tree.size(problem.like), count_numbers(problem.K)
    # Without any curvature the problem is a linear program, on which Newton's method crawls.
    is_curved = has_ridge(problem) or problem.h.is_smooth
    is_narrow = unknowns <= FEW_UNKNOWNS or unknowns**2 <= min(32 * numbers, _MOST_FOR_NEWTON**2)
    can_sample = random and has_ridge(problem) and is_quadratic(problem.g)
    if not (is_curved and is_narrow):
        if not can_sample:
            return None
        first = dual_ascent(problem)
        steps = first.gamma, first.tau
        later = Deferred(problem, *steps)
        return Handover(problem, *steps, first, later, _ASCENT, 1, _PASSES_BEFORE_DIAGONAL)
    # In float32 the rounding of a full step can keep the residual above the default tolerance.
    if problem.dtype != np.float64:
        return None
    if not can_sample or unknowns <= FEW_UNKNOWNS or _newton_step_cost(problem) <= _CHEAP_NEWTON:
        return newton(problem)
    first, then = dual_ascent(problem), newton(problem)
    return Handover(problem, then.gamma, then.tau, first, then, _ASCENT, 1, _PASSES_BEFORE_FACTORED)


def _newton_step_cost(problem: Problem) -> float:
    """About how many passes of sampled steps take as long as forming and factorizing the matrix."""
    numbers = count_numbers(problem.K)
    row_length, speedup = (
        numbers / tree.size(problem.dual_like),
        32 if isinstance(problem.K, Dense) else 4,
    )
    return row_length / speedup + tree.size(problem.like) ** 3 / (128 * numbers)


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
    if not has_ridge(problem):
        return False
    row_length = count_numbers(problem.K) / blocks.count
    is_lazy = isinstance(problem.K, Sparse) and is_round(f) and is_round(g)
    is_narrow = tree.size(problem.like) <= max(FEW_UNKNOWNS, 4 * row_length)
    is_simple = is_quadratic(f) and f.is_separable and g.is_separable
    return is_simple and (is_lazy or is_narrow)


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
