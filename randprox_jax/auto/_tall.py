"""When a least-squares term is condensed before the rules see the problem."""

import jax.numpy as jnp

from .._core import tree
from .._core.devices import is_spread
from .._core.sizes import count_numbers
from .._core.types import Scalar
from .._optimality import is_newton_cheap
from ..problem import Problem, Structure, by_types, condensed, tall_term

# Most problems hold fewer numbers than a tall one has rows, which is quicker to ask.
_FEW_NUMBERS = 4096


def condensed_if_tall(problem: Problem, rtol: Scalar) -> Problem:
    """In float32, A'A keeps too few digits."""
    if problem.dtype != jnp.float64 or count_numbers(problem.f) < _FEW_NUMBERS:
        return problem
    is_worthwhile = by_types(_is_tall, problem) and not is_spread(problem)
    return condensed(problem, rtol) if is_worthwhile else problem


def _is_tall(problem: Problem) -> bool:
    structure = Structure(problem)
    if not structure.is_tall or (term := tall_term(structure)) is None:
        return False
    is_tallest = all(tree.size(other.image) <= tree.size(term.image) for other in structure.terms)
    is_smaller = structure.unknowns**2 <= count_numbers(term.matrix)
    return is_tallest and is_smaller and is_newton_cheap(structure)
