"""Which functions are quadratic, and the Hessian of any smooth one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._core import tree
from .._core.types import Vector
from ..functions import (
    ChangedArgument,
    Composed,
    Function,
    LeastSquares,
    Quadratic,
    Scaled,
    SeparableSum,
    SquaredNorm,
    Stacked,
    Sum,
)


def is_quadratic(function: Function) -> bool:
    """Whether the function's type shows that its gradient is affine."""
    match function:
        case Scaled() | ChangedArgument() | Composed():
            return is_quadratic(function.function)
        case Sum() | SeparableSum():
            parts = jax.tree.leaves(function.functions, lambda node: isinstance(node, Function))
            return all(map(is_quadratic, parts))
        case Stacked():
            return function.terms.ask(is_quadratic)
    return isinstance(function, SquaredNorm | LeastSquares | Quadratic) or is_affine(function)


def is_affine(function: Function) -> bool:
    """Whether a function that is made of no others states a smoothness of 0 by its type."""
    if (
        isinstance(function, LeastSquares | Quadratic | Composed | Stacked)
        or not function.is_smooth
    ):
        return False
    return isinstance(smoothness := function.smoothness, float) and smoothness == 0


def hessian_at(f: Function, x: Vector) -> Callable[[Vector], Vector]:
    """The Hessian as a map, by reverse mode alone; zero for an f that has only a gradient."""
    if not is_quadratic(f):
        try:
            jax.eval_shape(lambda x: _hessian_at(f, x)(x), x)
        except (NotImplementedError, TypeError, ValueError):
            return tree.zeros
    return _hessian_at(f, x)


def _hessian_at(f: Function, x: Vector) -> Callable[[Vector], Vector]:
    _, pull_back = jax.vjp(f.grad, x)

    def conjugated(v: Vector) -> Vector:
        return jax.tree.map(jnp.conj, v)

    return lambda v: conjugated(pull_back(conjugated(tree.conform(v, x)))[0])
