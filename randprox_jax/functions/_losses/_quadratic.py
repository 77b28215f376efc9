"""Quadratic forms."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp

from ..._core import tree
from ..._core.checks import Requirement
from ..._core.concrete import staying_concrete
from ..._core.dtypes import as_inexact, epsilon, precision, with_precision
from ..._core.shapes import describe, like_of, same_shapes
from ..._core.types import Constant, Like, Numbers, Scalar, Step, Vector
from ...operators import (
    Operator,
    WithNorm,
    as_operator,
    eigenvalue_range,
    lowest_eigenvalue_found,
    symmetric_part,
)
from .._base import Function
from .._calculus._conjugate import Conjugate
from .._calculus._rule import is_scalar
from .._numerics._resolvent import Factors, factorize, pseudosolve, resolve, with_field


class Quadratic(Function):
    """<x, Px> / 2 + <q, x>, for a matrix or an operator P that is positive semidefinite.

    Only (P + P') / 2 affects the value, so that is what is kept. The prox factorizes a dense P,
    and any other with at most 1024 rows; else it takes conjugate gradients to working precision.
    """

    operator: Operator
    q: Vector
    factors: Factors | None

    def __init__(self, P: Any, q: Numbers = 0.0):
        P, self.q, self.factors = as_operator(P), as_inexact(q), None
        if (like := P.domain(None if is_scalar(self.q) else like_of(self.q))) is not None:
            if not same_shapes(like, image := P.image(like)):
                raise ValueError(
                    f"Quadratic: P must be square, got one that maps shape {describe(like)} "
                    f"to {describe(image)}"
                )
            self._linear_term(like)
        if P.diagonal is None and P.domain() is None:
            raise ValueError(f"Quadratic: P must know the shape of x, got {type(P).__name__}")
        with staying_concrete():
            self.operator = symmetric_part(P)

    def requirements(self) -> Iterator[Requirement]:
        witness, size = lowest_eigenvalue_found(self.operator)
        message = "Quadratic: P must be positive semidefinite, got an eigenvalue of at most {}"
        yield Requirement(witness >= -math.sqrt(epsilon(witness)) * size, message, witness)

    def _linear_term(self, x: Like) -> Vector:
        if not is_scalar(self.q) and not same_shapes(self.q, x):
            raise ValueError(f"Quadratic: q has shape {describe(self.q)}, but x has {describe(x)}")
        return tree.spread(self.q, x)

    def __call__(self, x: Vector) -> Scalar:
        return tree.inner(x, tree.add_scaled(self._linear_term(x), 0.5, self.operator(x)))

    def grad(self, x: Vector) -> Vector:
        return tree.add(self.operator(x), self._linear_term(x))

    def _factors(self, x: Vector) -> Factors | None:
        if self.factors is not None and same_shapes(x, self.domain()):
            return self.factors
        P = self.operator
        return factorize(P.operator if isinstance(P, WithNorm) else P, like_of(x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        r = tree.subtract_scaled(v, step, self._linear_term(v))
        return resolve(self.operator, self._factors(v), step, r)

    def factorized(self) -> Self:
        if (like := self.domain()) is None:
            return self
        zero = with_precision(tree.zeros(like), precision(self, like))
        return with_field(self, factors=self._factors(zero))

    def conjugate(self) -> Function:
        return QuadraticConjugate(self)

    def conjugate_value(self, u: Vector) -> Scalar:
        """<u - q, x> / 2 for an x with Px = u - q."""
        q = self._linear_term(u)
        target = tree.subtract(u, q)
        x, largest = pseudosolve(self.operator, self._factors(u), target)
        slack = math.sqrt(epsilon(u)) * (tree.norm(u) + tree.norm(q))
        slack += 16 * epsilon(u) * largest * tree.norm(x)
        is_outside = tree.norm(tree.subtract(self.operator(x), target)) > slack
        return jnp.where(is_outside, jnp.inf, tree.inner(target, x) / 2)

    @property
    def smoothness(self) -> Constant:
        P = self.operator
        return P.value if isinstance(P, WithNorm) else eigenvalue_range(P).upper

    @property
    def strong_convexity(self) -> Constant:
        return eigenvalue_range(self.operator).lower

    def domain(self) -> Like | None:
        return self.operator.domain(None if is_scalar(self.q) else like_of(self.q))

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def is_quadratic(self) -> bool:
        return True

    @property
    def constant_hessian(self) -> Operator:
        return self.operator

    @property
    def is_bounded_below(self) -> bool:
        return False


class QuadraticConjugate(Conjugate):
    """The conjugate of `Quadratic` or `LeastSquares`: a quadratic on an affine set."""

    function: Any

    def __call__(self, x: Vector) -> Scalar:
        return self.function.conjugate_value(x)
