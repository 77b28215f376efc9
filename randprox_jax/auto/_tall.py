"""When a least-squares term is condensed before the rules see the problem."""

import jax.numpy as jnp

from .._core import tree
from .._core.devices import is_spread
from .._core.sizes import count_numbers
from .._core.types import Scalar
from .._optimality import is_newton_cheap
from ..problem import Problem, Structure, by_types, condensed, tall_term

# With fewer rows in all, or for each column, products with them cost less than condensing.
_MANY_ROWS, _ROWS_PER_COLUMN = 4096, 16


def condensed_if_tall(problem: Problem, rtol: Scalar) -> Problem:
    """In float32, A'A keeps too few digits."""
    if problem.dtype != jnp.float64 or count_numbers(problem.f) < _MANY_ROWS:
        return problem
    is_worthwhile = by_types(_is_tall, problem) and not is_spread(problem)
    return condensed(problem, rtol) if is_worthwhile else problem


def _is_tall(problem: Problem) -> bool:
    structure = Structure(problem)
    if (term := tall_term(structure)) is None or not is_newton_cheap(structure):
        return False
    rows, unknowns = tree.size(term.image), structure.unknowns
    is_smaller = unknowns**2 <= count_numbers(term.matrix)
    return is_smaller and rows >= max(_MANY_ROWS, _ROWS_PER_COLUMN * unknowns)
