"""Counting the terms of f."""

import jax

from .._core.shapes import leading_length
from .._core.types import Like
from ..functions import (
    Composed,
    FiniteSum,
    Function,
    LeastSquares,
    Scaled,
    Stacked,
    Sum,
    Zero,
    unscaled,
)


def term_count(f: Function, like: Like) -> int:
    """The number of terms of f: its samples if it has any, else 1; 0 if f is absent."""
    match f:
        case Zero():
            return 0
        case Scaled():
            return term_count(f.function, like)
        case Sum():
            counts = [term_count(part, like) for part in f.functions]
            return sum(count for count in counts if count > 1) or 1
        case Stacked():
            return f.count * f.terms.ask(lambda term: term_count(term, row_of(like)))
        case FiniteSum():
            return leading_length(f.data) or 1
        case LeastSquares():
            return leading_length(f.operator.image(like)) or 1
        case Composed():
            output = f.operator.image(like)
            return (leading_length(output) or 1) if f.function.splits_by_rows(output) else 1
    return 1


def row_of(like: Like) -> Like:
    """The shape of x[i]."""
    return jax.tree.map(lambda leaf: leaf.update(shape=leaf.shape[1:]), like)


def has_stated_terms(f: Function) -> bool:
    """Whether f is a multiple of a finite sum that states the smoothness of its terms."""
    return isinstance(terms := unscaled(f), FiniteSum) and terms.term_smoothness is not None
