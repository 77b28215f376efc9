"""A problem in other units: x = columns * y, and Kx times `rows`, so that u = rows * w.

Named methods go by the types in a problem. So each term keeps its type where it can: a matrix
stays a matrix, and a `Point` a `Point`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core import tree
from ..._core.sizes import full
from ..._core.types import Like, Step
from ...functions import (
    Composed,
    Dilated,
    Function,
    LeastSquares,
    Linear,
    Point,
    Quadratic,
    Scaled,
    SeparableSum,
    SquaredNorm,
    Sum,
    Zero,
    is_scalar,
)
from ...operators import Dense, Diagonal, Identity, Operator, Sparse, Stack, combine_weights
from ...problem import Blocks, Problem, listed_terms


def keeps_constants(f: Function) -> bool:
    """Whether the smoothness of f is found anew in other units. A mere bound would get worse."""
    match f:
        case Sum():
            return all(map(keeps_constants, f.functions))
        case Scaled():
            return keeps_constants(f.function)
    return isinstance(f, Zero | Linear | SquaredNorm | LeastSquares | Quadratic | Composed)


def in_units(problem: Problem, columns: Step | None, rows: tuple[Step | None, ...]) -> Problem:
    """The problem in y and w, given the rows of each term. None stands for 1."""
    like, terms = problem.like, []
    for (h, K), own in zip(listed_terms(problem), rows, strict=True):
        if columns is not None and keeps_identity(h, K):
            terms.append((_of_multiple(h, columns, like), K))
            continue
        inverse = None if own is None else tree.reciprocal(own)
        terms.append((_of_multiple(h, inverse, K.image(like)), _between(own, K, columns, like)))
    h, K = terms[0] if terms else (problem.h, problem.K)
    if Blocks(problem).are_terms:
        h, K = SeparableSum(tuple(h for h, _ in terms)), Stack(K for _, K in terms)
    f, g = (_of_multiple(part, columns, like) for part in (problem.f, problem.g))
    return eqx.tree_at(lambda own: (own.f, own.g, own.h, own.K), problem, (f, g, h, K))


def keeps_identity(h: Function, K: Operator) -> bool:
    """Whether the term can follow the columns, with rows = 1 / columns."""
    return isinstance(K, Identity) and h.has_weighted_prox and h.conjugate().has_weighted_prox


def _of_multiple(function: Function, factors: Step | None, like: Like) -> Function:
    """y -> function(factors * y)."""
    if factors is None or isinstance(function, Zero):
        return function

    def times(numbers: Step, power: int = 1) -> Step:
        return combine_weights(lambda a, b: a * b**power, numbers, factors)

    match function:
        case Sum():
            return Sum(*(_of_multiple(part, factors, like) for part in function.functions))
        case Scaled():
            return Scaled(_of_multiple(function.function, factors, like), function.factor)
        case Linear():
            return Linear(times(function.c))
        case Point():
            return Point(times(function.b, -1))
        case SquaredNorm():
            return SquaredNorm(times(function.weight, 2), times(function.center, -1))
        case LeastSquares():
            return LeastSquares(_between(None, function.operator, factors, like), function.b)
        case Quadratic():
            P = _between(factors, function.operator, factors, like)
            return Quadratic(P, tree.scale(function.q, full(factors, like)))
        case Composed() if not function.has_weighted_prox:
            return Composed(function.function, _between(None, function.operator, factors, like))
    return Dilated(function, tree.reciprocal(factors))


def _between(rows: Step | None, K: Operator, columns: Step | None, like: Like) -> Operator:
    """diag(rows) K diag(columns)."""
    if rows is None and columns is None:
        return K
    image, one = K.image(like), jnp.ones((), jax.tree.leaves((rows, columns))[0].dtype)
    left, right = (one if own is None else own for own in (rows, columns))
    if isinstance(K, Dense | Sparse) and like.ndim == 1:
        return K.scaled(full(left, image), full(right, like))
    K = K if columns is None else K @ Diagonal(full(columns, like))
    if rows is None:
        return K
    return K * rows if is_scalar(rows) else Diagonal(full(rows, image)) @ K
