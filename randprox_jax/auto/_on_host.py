"""The one rule whose method runs on the host. It can look at the numbers, and comes first."""

import math

from .._core.devices import is_spread
from .._core.sizes import count_numbers
from .._optimality import is_newton_cheap, sparse
from ..problem import MOST_DENSE, FlatProgram, Problem, Structure, by_types, is_sparse
from ..solvers import SparseInteriorPoint
from ._conditions import Case

REASON = (
    "no `jit` or `vmap`, a CPU, and piecewise linear-quadratic terms of sparse operators, "
    "whose factor is small enough"
)

# About 2.5 GB. Without constraints first-order steps are reliable too, and the factor may only
# cost so many operations for each nonzero.
_MOST_ENTRIES, _MOST_OPERATIONS, _OPERATIONS_PER_NONZERO = 1.5e8, 2e10, 1000


def sparse_method(problem: Problem, factorize: bool | None) -> SparseInteriorPoint | None:
    """The method, if the rule fits."""
    if factorize is False or not by_types(_fits, problem) or is_spread(problem):
        return None
    if (flat := FlatProgram.of(problem)) is None:
        return None
    method = SparseInteriorPoint(problem, flat, REASON)
    matrix = method.program.system.off_diagonal
    operations = _MOST_OPERATIONS * by_types(_is_program, problem)
    operations = math.inf if factorize else max(_OPERATIONS_PER_NONZERO * matrix.nnz, operations)
    return (
        method if sparse.has_order_within(matrix, sparse.Fill(_MOST_ENTRIES, operations)) else None
    )


def _fits(problem: Problem) -> bool:
    case = Case(problem, random=False, factorize=None, is_on_cpu=True)
    pairs = ((term.operator, term.function.constant_hessian) for term in case.terms)
    operators = [K for pair in pairs for K in pair if K is not None]
    if not (any(map(is_sparse, operators)) and all(K.has_entries for K in operators)):
        return False
    dense = [K for K in operators if K.matrix_kind == "dense"]
    if count_numbers(dense) > MOST_DENSE * case.unknowns or case.is_local or case.loss is not None:
        return False
    return (
        case.is_real and case.is_piecewise and (_is_program(problem) or not is_newton_cheap(case))
    )


def _is_program(problem: Problem) -> bool:
    """Whether a constraint, or a quadratic that is given by its matrix, couples the unknowns."""
    functions = (term.function for term in Structure(problem).coupled)
    return any(phi.has_constraint or phi.constant_hessian is not None for phi in functions)
