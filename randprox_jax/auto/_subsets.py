"""When one operator costs so much more than all else that its rows should be taken in subsets."""

import functools
import math

import jax

from .._core import tree
from .._core.shapes import leading_length
from ..problem import Term
from ._conditions import Case
from ._costs import cost

# A subset costs about as much as the rest of its step. Fewer than these would gain too little.
_FEWEST, _MOST = 4, 64
# What a step costs for each entry of x and of a dual beside the proxes, and whatever its size.
_ARITHMETIC, _OVERHEAD = 8, 1 << 19


def has_heavy_operator(case: Case) -> bool:
    # With a factor in reach, the deterministic rules need few passes.
    if not (case.may_sample_rows and case.is_real) or case.newton_cost < math.inf:
        return False
    if case.suits_full_metric or case.loss is not None:
        return False
    return all(term.function.has_prox for term in case.terms) and heavy_operator(case) is not None


def heavy_operator(case: Case) -> tuple[int, int] | None:
    """The number of the term with the heavy operator, and how many subsets it should have."""
    like = case.problem.like
    if not any(map(_can_be_sampled, case.terms)):
        return None
    products = [cost(term.operator.__call__, like) for term in case.terms]
    heavy = max(range(len(products)), key=products.__getitem__)
    if not _can_be_sampled(loss := case.terms[heavy]):
        return None
    rest: float = _OVERHEAD + _ARITHMETIC * tree.size(like)
    for term, product in zip(case.terms, products, strict=True):
        if term is not loss:
            prox = cost(functools.partial(term.function.prox), term.image)
            rest += 2 * product + prox + _ARITHMETIC * tree.size(term.image)
    count = min(int(2 * products[heavy] / rest), leading_length(loss.image) or 1, _MOST)
    return (heavy, count) if count >= _FEWEST else None


def _can_be_sampled(term: Term) -> bool:
    is_array = isinstance(term.image, jax.ShapeDtypeStruct)
    if term.place == "g" or term.acts_on_x or not (is_array and term.operator.has_row_runs):
        return False
    return term.function.splits_by_rows(term.image)
