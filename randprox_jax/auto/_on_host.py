"""The one rule whose method runs on the host. It can look at the numbers, and comes first."""

from .._core.devices import is_spread
from .._core.sizes import count_numbers
from .._optimality import is_newton_cheap, sparse
from ..operators import Operator
from ..problem import MOST_DENSE, FlatProgram
from ..solvers import SparseInteriorPoint
from ._conditions import Case

REASON = (
    "no `jit` or `vmap`, a CPU, and piecewise linear-quadratic terms of sparse operators, "
    "whose factor is small enough"
)

# About 2.5 GB. Without constraints first-order steps are reliable too, and the factor may only
# cost so many operations for each nonzero.
_MOST_ENTRIES, _MOST_OPERATIONS, _OPERATIONS_PER_NONZERO = 1.5e8, 2e10, 1000


def sparse_method(case: Case) -> SparseInteriorPoint | None:
    """The method, if the rule fits."""
    if not _is_sparse(case) or (flat := FlatProgram.of(case.problem)) is None:
        return None
    method = SparseInteriorPoint(case.problem, flat, REASON)
    matrix = method.program.system.off_diagonal
    operations = max(_OPERATIONS_PER_NONZERO * matrix.nnz, _MOST_OPERATIONS * _is_program(case))
    limit = sparse.Fill(_MOST_ENTRIES, float("inf") if case.factorize else operations)
    return method if sparse.has_order_within(matrix, limit) else None


def _is_sparse(case: Case) -> bool:
    if case.factorize is False or not case.is_on_cpu:
        return False
    operators = _operators(case)
    if not any(K.matrix_kind in ("sparse", "differences") for K in operators):
        return False
    dense = [K for K in operators if K.matrix_kind == "dense"]
    if count_numbers(dense) > MOST_DENSE * case.unknowns or case.is_local or case.loss is not None:
        return False
    if not case.is_real or is_spread(case.problem) or not all(K.has_entries for K in operators):
        return False
    return _is_program(case) or not is_newton_cheap(case)


def _is_program(case: Case) -> bool:
    """Whether a constraint, or a quadratic that is given by its matrix, couples the unknowns."""
    functions = (term.function for term in case.coupled)
    return any(phi.has_constraint or phi.constant_hessian is not None for phi in functions)


def _operators(case: Case) -> list[Operator]:
    pairs = ((term.operator, term.function.constant_hessian) for term in case.terms)
    return [K for pair in pairs for K in pair if K is not None]
