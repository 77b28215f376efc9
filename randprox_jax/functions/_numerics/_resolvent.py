"""Solving (I + step G) x = r for a positive semidefinite operator G, at any step.

Factors are constants. Derivatives come from the equation itself, so they are finite at repeated
and zero eigenvalues, where those of the factors are not.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._core import tree
from ..._core.derivatives import constant
from ..._core.dtypes import epsilon, is_complex
from ..._core.numerics import safe_divide
from ..._core.shapes import Space, same_shapes
from ..._core.types import Constant, Like, Scalar, Vector
from ...operators import (
    GRAM_SIZE,
    Adjoint,
    Dense,
    FromFunction,
    Identity,
    Operator,
    Sparse,
    matrix_of,
    on_real_coordinates,
    power_of_two,
    real_coordinates,
    real_size,
    with_trailing_axes,
)


class Factors(eqx.Module):
    """G = basis' diag(eigenvalues) basis. Eigenvalues up to `noise` times the largest may be 0."""

    basis: Operator
    eigenvalues: Vector
    noise: float = eqx.field(static=True)

    @property
    def largest(self) -> Scalar:
        return tree.largest(self.eigenvalues)

    def apply(self, function: Callable[[Array], Array], r: Vector) -> Vector:
        """function(G) r."""
        scaled = tree.scale(jax.tree.map(function, self.eigenvalues), self.basis(r))
        return tree.conform(self.basis.adjoint(scaled), r)


def factorize(G: Operator, like: Like, is_matrix: bool = False) -> Factors | None:
    """The factors of a symmetric G on vectors shaped `like`; None if it is too large for that."""
    G = constant(G)
    if (diagonal := G.diagonal) is not None:
        return Factors(Identity(), jax.tree.map(jnp.real, diagonal), 0.0)
    zero = tree.zeros(jax.eval_shape(lambda x: tree.add(x, G(x)), like))
    if isinstance(G, Dense):
        return _matrix_factors(G.matrix, like.ndim)
    if is_matrix or isinstance(G, Sparse):
        column = jnp.zeros(len(zero), zero.dtype)
        is_small = len(column) <= GRAM_SIZE
        return _matrix_factors(matrix_of(G.__call__, column), like.ndim) if is_small else None
    if real_size(zero) > GRAM_SIZE:
        return None
    flat = _matrix_factors(matrix_of(*on_real_coordinates(G.__call__, zero)), 1)
    flatten = FromFunction(real_coordinates if is_complex(zero) else _ravel, zero)
    return Factors(flat.basis @ flatten, flat.eigenvalues, flat.noise)


def _ravel(x: Vector) -> Array:
    return ravel_pytree(x)[0]


def _matrix_factors(matrix: Array, ndim: int) -> Factors:
    eigenvalues, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    eigenvalues = with_trailing_axes(jnp.maximum(eigenvalues, 0), ndim)
    return Factors(Dense(vectors).T, eigenvalues, (len(matrix) + 4) * epsilon(matrix))


def _solve(system: Callable[..., Vector], inverse: Callable[..., Vector], r: Vector) -> Vector:
    def conjugated(x: Vector) -> Vector:
        return jax.tree.map(jnp.conj, x)

    return jax.lax.custom_linear_solve(
        system, r, lambda _, r: inverse(r), lambda _, r: conjugated(inverse(conjugated(r)))
    )


def _promoted(G: Operator, r: Vector) -> Vector:
    return tree.conform(r, jax.eval_shape(lambda x: tree.add(x, G(x)), r))


def resolve(G: Operator, factors: Factors | None, step: Constant, r: Vector) -> Vector:
    """(I + step G)^-1 r. Without factors it takes conjugate gradients, and is NaN if they fail."""

    def system(x: Vector) -> Vector:
        return tree.add_scaled(x, step, G(x))

    def inverse(r: Vector) -> Vector:
        if factors is None:
            return _conjugate_gradients(system, r)
        return factors.apply(lambda eigenvalue: 1 / (1 + step * eigenvalue), r)

    return _solve(system, inverse, _promoted(G, r))


def pseudosolve(G: Operator, factors: Factors | None, r: Vector) -> tuple[Vector, Scalar]:
    """The shortest x that minimizes |Gx - r|, and |G|."""
    if factors is None:
        raise NotImplementedError(
            "The conjugate of a quadratic has a value only where its operator can be factorized, "
            "and this one is too large. At u = grad(x) the value is <u, x> - fun(x)."
        )

    def reciprocal(eigenvalue: Array) -> Array:
        return safe_divide(1, eigenvalue * (eigenvalue > factors.noise * factors.largest))

    x = _solve(G.__call__, lambda r: factors.apply(reciprocal, r), _promoted(G, r))
    return x, factors.largest


def _conjugate_gradients(system: Callable[[Vector], Vector], r: Vector) -> Vector:
    # Lineax's CG takes curvature below 200 eps size for a breakdown: in float32, all of it.
    unit = power_of_two(tree.largest(jax.tree.map(jnp.abs, r)))
    r = tree.divide(r, unit)
    x = jax.scipy.sparse.linalg.cg(system, r, tol=epsilon(r))[0]
    residual = tree.subtract(r, system(x))
    gain = safe_divide(tree.norm(system(residual)), tree.norm(residual))
    is_solved = tree.norm(residual) <= 1000 * epsilon(r) * (tree.norm(r) + gain * tree.norm(x))
    return tree.scale(jnp.where(is_solved, unit, jnp.nan), x)


class NormalEquations(eqx.Module):
    """The factors of A'A or of AA', whichever is smaller or known, for vectors of one shape."""

    factors: Factors | None
    on_outputs: bool = eqx.field(static=True)
    space: Space = eqx.field(static=True)

    def __init__(self, A: Operator, like: Like):
        A, image = constant(A), A.image(like)
        self.space, self.on_outputs = Space.of(like), real_size(image) < real_size(like)
        is_matrix = isinstance(A, Dense | Sparse)
        if is_matrix:
            self.on_outputs = image.size < like.size
        if (form := A.diagonalization(like)) is not None:
            noise = 0.0 if isinstance(form.basis, Identity) else (16 * epsilon(like)) ** 2
            self.factors, self.on_outputs = Factors(form.basis, form.eigenvalues, noise), False
        elif (bound := A.frame_bound) is not None:
            self.factors, self.on_outputs = Factors(Identity(), bound, 0.0), True
        elif isinstance(A, Dense):
            self.factors = _singular_factors((A.T if self.on_outputs else A).matrix, like.ndim)
        else:
            self.factors = factorize(self.gram(A), image if self.on_outputs else like, is_matrix)

    def gram(self, A: Operator) -> Operator:
        """The operator that was factorized."""
        return A @ Adjoint(A) if self.on_outputs else Adjoint(A) @ A

    def prox(self, A: Operator, b: Vector, right_side: Vector, v: Vector, step: Constant) -> Vector:
        """argmin over x of step |Ax - b|^2 + |x - v|^2, where right_side = A'b."""
        if not self.on_outputs:
            return resolve(self.gram(A), self.factors, step, tree.add_scaled(v, step, right_side))
        residual = resolve(self.gram(A), self.factors, step, tree.subtract(b, A(v)))
        return tree.add_scaled(v, step, A.adjoint(residual))


def normal_equations(A: Operator, x: Vector, made: NormalEquations | None) -> NormalEquations:
    """Those already made, if they are for vectors like x; else new ones."""
    if made is not None and same_shapes(made.space.like, x):
        return made
    return NormalEquations(A, domain_of(A, x))


def domain_of(A: Operator, x: Vector) -> Like:
    """The description of x, complex if A makes it so."""
    return jax.eval_shape(lambda x: tree.add(x, A.adjoint(A(x))), x)


def _singular_factors(tall: Array, ndim: int) -> Factors:
    """The factors of A'A without forming it, which would lose half the digits."""
    _, values, vectors = jnp.linalg.svd(jnp.linalg.qr(tall, mode="r"))
    noise = (4 * len(tall) ** 0.5 * epsilon(tall)) ** 2
    return Factors(Dense(vectors), with_trailing_axes(values**2, ndim), noise)


def with_field(module: Any, **fields: Any) -> Any:
    """A copy of the module with these fields filled in."""
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in fields],
        module,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )
