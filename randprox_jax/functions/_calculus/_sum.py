"""Sums of functions of the same argument."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core import tree
from ..._core.types import Constant, Like, Scalar, Step, Vector
from .._base import RULES, Function, Piece, Summand, require_function
from ._argument import Translated
from ._conjugate import Conjugate
from ._elementary import Linear, SquaredNorm, Zero
from ._envelope import MoreauEnvelope
from ._rule import combine, is_scalar, widest
from ._scaled import Scaled


class Sum(Function):
    """fun_1(x) + ... + fun_n(x). Written with `+`.

    It is smooth if every term is. It has a prox if all terms but one are `Linear` or `SquaredNorm`,
    and that one has a prox, which must be a weighted one if the squared norm has several weights.
    """

    functions: tuple[Function, ...]
    _forwards_steps = True
    _sums_parts = True

    def __init__(self, *functions: Function):
        if not functions:
            raise ValueError("Sum needs at least one function; the empty sum is Zero()")
        terms = [require_function("Sum: each term", function) for function in functions]
        self.functions = tuple(
            part for term in terms for part in (term.functions if isinstance(term, Sum) else [term])
        )

    def __call__(self, x: Vector) -> Scalar:
        return tree.total([function(x) for function in self.functions])

    def finite_part(self, x: Vector) -> Scalar:
        return tree.total([function.finite_part(x) for function in self.functions])

    def grad(self, x: Vector) -> Vector:
        first, *rest = (function.grad(x) for function in self.functions)
        return jax.tree.map(lambda leaf, *others: sum(others, leaf), first, *rest)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        if not self.has_prox:
            names = " + ".join(type(function).__name__ for function in self.functions)
            raise NotImplementedError(
                f"{names} has no prox. Give the terms to Problem apart: the smooth ones as f, "
                "one as g, and the others as a tuple h."
            )
        main, *quadratics = self._main_first()
        for quadratic in map(_without_factors, quadratics):
            # Completing the square moves the point and shortens the step.
            v = quadratic.prox(v, step)
            if isinstance(quadratic, SquaredNorm):
                step = combine(lambda s, weight: s / (1 + s * weight), step, quadratic.weight, v)
        return main.prox(v, step)

    def conjugate(self) -> Function:
        if not self.has_prox:
            return Conjugate(self)
        main, *quadratics = self._main_first()
        dual = main.conjugate()
        for quadratic in map(_without_factors, quadratics):
            if isinstance(quadratic, Linear):
                dual = Translated(dual, quadratic.c)
            elif isinstance(quadratic, SquaredNorm):
                tilted = dual + Linear(jax.tree.map(jnp.negative, quadratic.center))
                dual = MoreauEnvelope(tilted, quadratic.weight) + Linear(quadratic.center)
        return dual

    def _main_first(self) -> list[Function]:
        """The terms, with those that any prox can absorb at the end."""
        return sorted(self.functions, key=_is_quadratic)

    @property
    def smoothness(self) -> Constant:
        return sum(function.smoothness for function in self.functions)

    @property
    def strong_convexity(self) -> Constant:
        return sum(function.strong_convexity for function in self.functions)

    @property
    def is_smooth(self) -> bool:
        return all(function.is_smooth for function in self.functions)

    @property
    def has_prox(self) -> bool:
        main, *rest = self._main_first()
        if not main.has_prox or not all(map(_is_quadratic, rest)):
            return False
        weights = [part.weight for part in map(unscaled, rest) if isinstance(part, SquaredNorm)]
        return all(map(is_scalar, weights)) or main.has_weighted_prox

    @property
    def has_weighted_prox(self) -> bool:
        return self.has_prox and self._main_first()[0].has_weighted_prox

    @property
    def is_separable(self) -> bool:
        return all(function.is_separable for function in self.functions)

    @property
    def is_indicator(self) -> bool:
        return all(function.is_indicator for function in self.functions)

    def domain(self) -> Like | None:
        return widest([function.domain() for function in self.functions])

    def splits_by_rows(self, like: Like) -> bool:
        return all(function.splits_by_rows(like) for function in self.functions)

    @property
    def is_isotropic(self) -> bool:
        return all(function.is_isotropic for function in self.functions)

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        return tuple(pair for function in self.functions for pair in function.as_summands(like))

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        parts = [function.as_pieces(like) for function in self.functions]
        if any(part is None for part in parts):
            return None
        return tuple(piece for part in parts for piece in part or ())


def unscaled(function: Function) -> Function:
    """The function without its constant factors."""
    return unscaled(function.function) if isinstance(function, Scaled) else function


def _is_quadratic(function: Function) -> bool:
    return isinstance(unscaled(function), Zero | Linear | SquaredNorm)


def _without_factors(quadratic: Function) -> Function:
    """A multiple of `Zero`, `Linear` or `SquaredNorm`, as a function of that same class."""
    if not isinstance(quadratic, Scaled):
        return quadratic
    inner = _without_factors(quadratic.function)
    if isinstance(inner, Linear):
        return Linear(tree.scale(quadratic.factor, inner.c))
    if isinstance(inner, SquaredNorm):
        return eqx.tree_at(lambda f: f.weight, inner, tree.scale(quadratic.factor, inner.weight))
    return inner


RULES["sum"] = Sum
