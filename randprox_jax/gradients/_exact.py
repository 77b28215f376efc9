"""The gradient itself."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.draws import Draw, Outcomes, certain
from .._core.types import Constant, Scalar, Vector
from ..functions import Function, LeastSquares
from ..operators import Dense, Sparse
from ..problem import Problem
from ._base import Bounds, Estimator, Memory, Oracle
from ._terms import term_count

_MOST_SPARSE_COLUMNS = 256


class Exact(Estimator):
    """G(x) = grad f(x). For least squares on a tall matrix it goes through the Gram matrix."""

    def bind(self, problem: Problem) -> Oracle:
        f = jax.tree.map(_through_gram, problem.f, is_leaf=lambda f: isinstance(f, LeastSquares))
        return ExactOracle(f, term_count(problem.f, problem.like))


def _through_gram(f: Any) -> Any:
    """f, as a `_GramLeastSquares` if that is at most a quarter of its matrix."""
    if not isinstance(f, LeastSquares) or not isinstance(A := f.operator, Dense | Sparse):
        return f
    entries, columns = (A.matrix if isinstance(A, Dense) else A.values), A.domain().shape[0]
    # A sparse Gram matrix takes one pair of products for each column.
    if 4 * columns**2 > entries.size or (isinstance(A, Sparse) and columns > _MOST_SPARSE_COLUMNS):
        return f
    if isinstance(A, Dense):
        gram = A.adjoint(A.matrix)
    else:
        gram = jax.lax.map(lambda x: A.adjoint(A(x)), jnp.eye(columns, dtype=entries.dtype)).T
    return _GramLeastSquares(f, Dense(gram), A.adjoint(f.b))


class _GramLeastSquares(Function):
    """Least squares with the gradient A'A x - A'b."""

    function: LeastSquares
    gram: Dense
    right_side: Vector

    def __call__(self, x: Vector) -> Scalar:
        return self.function(x)

    def grad(self, x: Vector) -> Vector:
        return self.gram(x) - self.right_side

    @property
    def smoothness(self) -> Constant:
        return self.function.smoothness

    @property
    def strong_convexity(self) -> Constant:
        return self.function.strong_convexity


class ExactOracle(Oracle):
    f: Function
    terms: int = eqx.field(static=True)
    is_exact: ClassVar[bool] = True

    def init(self, x: Vector) -> Memory:
        return ()

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def outcomes(self) -> Outcomes:
        return certain()

    def estimate(self, memory: Memory, x: Vector, draw: Draw) -> tuple[Vector, Memory]:
        return self.f.grad(x), memory

    def evaluations(self, draw: Draw) -> int:
        return self.terms

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.f.smoothness)
