"""Linear classifiers: a loss of the margins of one matrix, beside separable penalties."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core import tree
from ..._core.types import Scalar
from ...functions import Function, MarginLoss, Sum
from ...operators import Dense, Sparse
from ...problem import Problem, hessian_at, is_affine, is_quadratic

Entries = Float[Array, " d"]


def is_classifier(problem: Problem) -> bool:
    """Whether h is a loss of margins, K a matrix, x a vector, and f a separable quadratic."""
    f, g, h = problem.f, problem.g, problem.h
    if not (isinstance(h, MarginLoss) and isinstance(problem.K, Dense | Sparse)):
        return False
    return problem.like.ndim == 1 and is_quadratic(f) and f.is_separable and g.is_separable


def has_ridge(problem: Problem) -> bool:
    """Whether f or g is quadratic, and more than affine."""
    return any(is_quadratic(part) and not is_affine(part) for part in (problem.f, problem.g))


def quadratic_part(problem: Problem) -> Function:
    """f, with g if that is quadratic too."""
    return Sum(problem.f, problem.g) if is_quadratic(problem.g) else problem.f


def ridge_weights(problem: Problem) -> Entries:
    """The Hessian of the quadratic part, which is diagonal."""
    zero = tree.zeros(problem.like)
    return hessian_at(quadratic_part(problem), zero)(jnp.ones_like(zero))


def loss_weight(problem: Problem) -> Scalar:
    """The size that multipliers have, unless the classes can be separated."""
    assert isinstance(problem.h, MarginLoss)
    weight = jnp.max(jnp.asarray(lax.stop_gradient(problem.h.weight), problem.dtype))
    return jnp.where(weight > 0, weight, 1)


def plain_steps(
    problem: Problem, ridge: Entries, columns: Entries, size: Scalar
) -> tuple[Entries, Scalar]:
    """gamma and tau for multipliers of this size, given the mean square of each column of K."""
    tau = jnp.where(size > 0, size, loss_weight(problem))
    entries = float(tree.size(problem.like) * tree.size(problem.dual_like))
    return 1 / (ridge + entries * tau * columns), tau
