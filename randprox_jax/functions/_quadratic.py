"""Quadratic forms."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import tree
from .._core.checks import Requirement
from .._core.dtypes import as_inexact, epsilon, precision, with_precision
from .._core.shapes import describe, like_of, same_shapes
from .._core.types import Constant, Like, Numbers, Scalar, Step, Vector
from ..operators import Diagonal, Operator, as_operator
from ..operators._dense import GRAM_SIZE, Dense
from ..operators._entries import summed
from ..operators._sparse import Sparse
from ..operators._spectrum import EigenvalueRange, estimate_eigenvalues
from ..operators._stated import WithNorm
from ._base import Function
from ._conjugate import Conjugate
from ._frames import hermitian_part
from ._resolvent import Factors, factorize, pseudosolve, resolve, with_field
from ._rule import is_scalar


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
        with jax.ensure_compile_time_eval():
            self.operator = _symmetric_part(P)

    def requirements(self) -> Iterator[Requirement]:
        _, upper, witness = self._eigenvalues(self.operator)
        message = "Quadratic: P must be positive semidefinite, got an eigenvalue of at most {}"
        yield Requirement(witness >= -math.sqrt(epsilon(witness)) * upper, message, witness)

    def _eigenvalues(self, P: Operator) -> EigenvalueRange:
        if isinstance(P, WithNorm):
            return self._eigenvalues(P.operator)._replace(upper=P.value)
        if (diagonal := P.diagonal) is not None:
            smallest = tree.smallest(diagonal)
            return EigenvalueRange(jnp.maximum(smallest, 0), tree.largest(diagonal), smallest)
        if (matrix := _small_matrix(P)) is None:
            return estimate_eigenvalues(P, P.domain())
        if isinstance(matrix, np.ndarray) and np.isfinite(matrix).all():
            return EigenvalueRange.of(np.linalg.eigvalsh(matrix))
        return EigenvalueRange.of(jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrix)))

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
        return P.value if isinstance(P, WithNorm) else self._eigenvalues(P).upper

    @property
    def strong_convexity(self) -> Constant:
        return self._eigenvalues(self.operator).lower

    def domain(self) -> Like | None:
        return self.operator.domain(None if is_scalar(self.q) else like_of(self.q))


class QuadraticConjugate(Conjugate):
    """The conjugate of `Quadratic` or `LeastSquares`: a quadratic on an affine set."""

    function: Any

    def __call__(self, x: Vector) -> Scalar:
        return self.function.conjugate_value(x)


def _symmetric_part(P: Operator) -> Operator:
    if isinstance(P, WithNorm):
        return _symmetric_part(P.operator).with_norm(P.value)
    if isinstance(P, Dense):
        return Dense(hermitian_part(P.matrix))
    if isinstance(P, Sparse):
        half = P.entries(P.domain()).scaled(0.5)
        return Sparse.from_entries(summed([half, half.adjoint()]), P.shape)
    if (diagonal := P.diagonal) is not None:
        return Diagonal(jax.tree.map(jnp.real, as_inexact(diagonal)))
    if P.domain() is None:
        raise ValueError(f"Quadratic: P must know the shape of x, got {type(P).__name__}")
    return 0.5 * (P + P.T)


def _small_matrix(P: Operator) -> Array | np.ndarray | None:
    """P in full, if its eigenvalues are cheap; as a NumPy array if that is how it is held."""
    if not isinstance(P, Dense | Sparse) or P.shape[0] > GRAM_SIZE:
        return None
    if isinstance(P, Dense):
        return P.matrix
    places = P.row_indices, P.column_indices
    if not all(isinstance(part, np.ndarray) for part in (P.values, *places)):
        return jnp.zeros(P.shape, P.values.dtype).at[places].add(P.values)
    matrix = np.zeros(P.shape, P.values.dtype)
    np.add.at(matrix, places, P.values)
    return matrix
