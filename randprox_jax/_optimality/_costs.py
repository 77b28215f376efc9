"""What a Newton system costs beside a pass over the data, from types and shapes alone.

The unit is one multiplication in a product of a dense matrix and a vector.
"""

import math

from .._core import tree
from .._core.devices import is_spread
from .._core.sizes import count_numbers
from ..operators import Sparse
from ..problem import Band, Structure, Term

# Products and factorizations of matrices do their arithmetic this much faster.
_MATRIX_SPEEDUP = 8
# A nonzero of a sparse matrix, an entry of a vector and a whole pass cost at least this.
_NONZERO, _ENTRY, _PASS = 8, 16, 10_000
# The factor and the operators that are written out stay within these sizes.
_MOST_UNKNOWNS, _MOST_ENTRIES = 2048, 1 << 24
# A Newton step is cheap if it costs at most so many passes.
_CHEAP = 64
# A dense metric is formed and factorized anew after about so many steps.
_CYCLE = 32
# Beyond this length, first-order steps suit a problem that only first differences couple.
_SHORT_SIGNAL = 128
# Plain denoising suits them from this length on: it is strongly convex, and its gap is a bound.
_TINY_SIGNAL = 32


def pass_cost(structure: Structure) -> float:
    """A product with each operator and its adjoint, and some arithmetic on each entry."""
    return _PASS + sum(map(_pass_cost, structure.terms))


def newton_cost(structure: Structure) -> float:
    """The passes that take as long as forming and factorizing M; `inf` if it cannot be stored."""
    unknowns, terms = structure.unknowns, structure.terms
    if isinstance(band := structure.problem.layout, Band):
        width = band.width + band.columns + band.rows
        # Each probe is a pass, but they go through the operators together.
        return width / 2 + unknowns * width * (width / 4 + _ENTRY) / pass_cost(structure)
    if unknowns > _MOST_UNKNOWNS or not structure.is_real or is_spread(structure.problem):
        return math.inf
    forming = sum(_forming_cost(term, unknowns) for term in terms)
    return (forming + unknowns**3 / 6 / _MATRIX_SPEEDUP + 8 * unknowns**2) / pass_cost(structure)


def full_metric_cost(structure: Structure) -> float:
    """The passes that a dense metric adds to a step: a product, and a share of its renewal."""
    unknowns, rows = structure.unknowns, tree.size(structure.problem.dual_like)
    renewal = unknowns**2 * (rows + 2 * unknowns) / _MATRIX_SPEEDUP
    return (unknowns**2 + renewal / _CYCLE) / pass_cost(structure)


def is_newton_cheap(structure: Structure) -> bool:
    """Whether a few Newton steps cost less than most first-order solves."""
    return newton_cost(structure) <= _CHEAP and not is_plain_denoising(structure)


def is_newton_worthwhile(structure: Structure) -> bool:
    """Whether Newton steps can pay, at least once cheaper ones have been slow."""
    return is_settling_worthwhile(structure) and not is_plain_denoising(structure)


def is_settling_worthwhile(structure: Structure) -> bool:
    """Whether a derivative should factorize, which it does only once or twice."""
    if structure.problem.layout is not None:
        return True
    is_long_signal = structure.is_local and structure.unknowns > _SHORT_SIGNAL
    return newton_cost(structure) < math.inf and not is_long_signal


def is_plain_denoising(structure: Structure) -> bool:
    """Whether it is |x - c|^2 and one penalty on first differences, perhaps within bounds."""
    if not structure.is_local or structure.unknowns <= _TINY_SIGNAL or len(structure.coupled) != 1:
        return False
    (term,), misfits, bounds = structure.coupled, structure.quadratics, structure.penalties
    return (
        len(misfits) == 1
        and misfits[0].is_ridge
        and misfits[0].function.is_isotropic
        and len(bounds) <= 1
        and all(own.function.is_indicator for own in bounds)
        and not (term.acts_on_x or term.function.has_constraint or term.function.is_smooth)
    )


def _pass_cost(term: Term) -> float:
    is_sparse = isinstance(term.matrix, Sparse)
    numbers = count_numbers((term.function, term.operator)) * (_NONZERO if is_sparse else 1)
    return 2 * numbers + _ENTRY * tree.size(term.image)


def _forming_cost(term: Term, unknowns: int) -> float:
    rows, matrix = tree.size(term.image), term.matrix
    if term.function.is_affine:
        return 0
    if not term.function.is_separable:
        return unknowns * _pass_cost(term) / (_MATRIX_SPEEDUP if term.function.is_smooth else 1)
    if term.operator.matrix_kind in ("identity", "diagonal"):
        return 0
    if isinstance(matrix, Sparse):
        return _NONZERO * len(matrix.values) ** 2 / rows / 2
    if matrix is None and (widths := term.operator.widths) and widths.row < math.inf:
        return _NONZERO * rows * widths.row**2
    if matrix is None and rows * unknowns > _MOST_ENTRIES:
        return math.inf
    return rows * unknowns**2 / _MATRIX_SPEEDUP
