"""A tall least-squares term as a square one: |Ax - b|^2 = |Rx - c|^2 for all x.

R comes from A'A, whose rounding hides small singular values. So it stands in for A only if each of
those is either large enough to keep its digits, or is shown on A itself to be zero.
"""

import equinox as eqx
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.flat import product
from .._core.probes import irregular
from .._core.sizes import full
from .._core.types import Flag, Scalar
from .._core.xla.staging import compiled
from ..functions import Composed, Function, LeastSquares, Sum
from ..operators import Coupling
from ._curvature import hessian_weights
from ._problem import Problem
from ._structure import Structure, Term

# A singular value is zero if it is below so many ulps of the largest.
_ULPS = 16
_LEAST_NORM = 1e-100


def tall_term(structure: Structure) -> Term | None:
    """The separable quadratic of a stored matrix in f that has the most rows."""
    terms = [t for t in structure.coupled if t.place == "f" and t.matrix is not None]
    terms = [t for t in terms if t.function.is_quadratic and t.function.is_separable]
    return max(terms, key=lambda term: tree.size(term.image), default=None)


def condensed(problem: Problem, rtol: Scalar) -> Problem:
    """The problem with its `tall_term` made square, if that changes less than `rtol` would show."""
    f, is_faithful = _condensed(problem, rtol)
    return eqx.tree_at(lambda own: own.f, problem, f) if is_faithful else problem


@compiled
def _condensed(problem: Problem, rtol: Scalar) -> tuple[Function, Flag]:
    structure = Structure(problem)
    tall = tall_term(structure)
    assert tall is not None
    square, is_faithful = _square(tall, rtol)
    others = [
        term.function if term.acts_on_x else Composed(term.function, term.operator)
        for term in structure.terms
        if term.place == "f" and term is not tall
    ]
    return (Sum(square, *others) if others else square), is_faithful


def _square(term: Term, rtol: Scalar) -> tuple[Function, Flag]:
    phi, A = term.function, Coupling.of(term.operator, term.space.like, False)
    zero = tree.zeros(term.image)
    weights, slope = full(hessian_weights(phi, zero), zero), phi.grad(zero)
    gram, epsilon = A.gram(weights), dtypes.epsilon(zero)
    norms = jnp.sqrt(jnp.diag(gram))
    units = 1 / jnp.where(norms > 0, norms, 1)
    values, vectors = jnp.linalg.eigh(units[:, None] * gram * units[None])
    # Rounding has to stay within the tolerance on every value that is kept. In a long sum of like
    # terms it goes one way, and so grows faster than a random walk.
    least = values[-1] * jnp.maximum(epsilon * len(zero) ** 0.75 / rtol, epsilon**0.5)
    is_kept = values > least
    roots = jnp.sqrt(jnp.where(is_kept, values, 0))
    R = roots[:, None] * vectors.T * norms[None]
    inverse = units[:, None] * vectors * jnp.where(is_kept, 1 / roots, 0)[None]

    # Centered at the best fit, the error is a share of the excess over it, however close it is.
    gradient = A.adjoint(slope)
    fit = -product(inverse, product(inverse.T, gradient))
    image = A.operator(fit)
    left = product(inverse.T, A.adjoint(phi.grad(image)))
    value = phi(image)
    rest = jnp.sqrt(jnp.maximum(2 * value - jnp.sum(left**2), 0))
    square = LeastSquares(jnp.pad(R, ((0, 1), (0, 0))), jnp.append(product(R, fit) - left, rest))

    # What A makes of a mixture of the dropped directions, apart from their own rounding.
    mixture = jnp.where(is_kept, 0, 2 + irregular(values))
    seen = A.operator(units * product(vectors, mixture))
    explained = product(inverse.T, A.adjoint(weights * seen))
    hidden = jnp.sum(weights * seen**2) - jnp.sum(explained**2)
    is_whole = hidden <= (_ULPS * epsilon) ** 2 * values[-1] * jnp.sum(mixture**2)
    # No sum of squares is linear in a row or negative. And squares may have underflowed.
    is_whole &= jnp.all((weights > 0) | (slope == 0)) & (value >= 0)
    is_whole &= jnp.all((norms > _LEAST_NORM) | (gradient == 0))
    return square, is_whole & tree.every(jnp.isfinite, square)
