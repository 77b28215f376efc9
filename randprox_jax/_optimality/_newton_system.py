"""The Newton system, reduced to M = diag(damping) + sum of K_i' D_i K_i.

An interior-point step, a semismooth Newton step, the error estimate and the derivative of a
solution differ only in their D_i. M is solved by conjugate gradients on the unfactorized terms,
which keep the small eigenvalues that forming M rounds away. A Cholesky factor is the preconditioner
where it is affordable, and else the diagonal.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core import dtypes, tree
from .._core.flat import flat
from .._core.numerics import safe_divide, squared_magnitude
from .._core.probes import irregular
from .._core.sizes import energy, finite, full, inverted
from .._core.types import Flag, Index, Scalar, Vector
from ..operators import Coupling, Square, Weights, weighted

_SWEEPS, _PROBES = 3, 3


class Part(NamedTuple):
    """K'DK, and its matrix if that is known."""

    coupling: Coupling
    weights: Weights
    gram: Square | None = None

    def apply(self, x: Vector) -> Vector:
        return self.coupling.adjoint(weighted(self.weights, self.coupling.operator(x)))

    def diagonal(self) -> Vector:
        """Exact for a known matrix, and about right otherwise."""
        like = self.coupling.space.like
        if self.gram is not None:
            return ravel_pytree(tree.zeros(like))[1](jnp.maximum(jnp.diag(self.gram), 0))
        if not callable(self.weights):
            return self.coupling.column_squares(self.weights)

        def sweep(number: Index, sizes: Vector) -> Vector:
            def squares(seed: Index) -> Vector:
                probe = tree.scale(jax.tree.map(jnp.sqrt, inverted(sizes)), irregular(like, seed))
                return jax.tree.map(squared_magnitude, self.apply(tree.conform(probe, like)))

            found = lax.map(squares, number * _PROBES + jnp.arange(_PROBES))
            return jax.tree.map(
                lambda old, new: jnp.sqrt(old) * jnp.sqrt(3 * jnp.mean(new, 0)), sizes, found
            )

        ones = full(jnp.ones((), dtypes.precision(like)), like)
        return finite(lax.fori_loop(0, _SWEEPS, sweep, ones))


class Factor(NamedTuple):
    """M = root root' / (unit unit'), up to the shift that rounding calls for."""

    unit: Float[Array, " d"]
    root: Square

    @classmethod
    def of(cls, matrix: Square) -> "Factor":
        unit, identity = lax.rsqrt(jnp.diag(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)
        scaled = unit[:, None] * matrix * unit[None]

        def attempt(at: tuple[Scalar, Square]) -> tuple[Scalar, Square]:
            # LAPACK stores by columns, so the transpose saves a copy.
            shifted = (scaled + at[0] * identity).T
            return 16 * at[0], lax.linalg.cholesky(shifted, symmetrize_input=False)

        shift = jnp.asarray((4 + len(matrix) ** 0.5) * dtypes.epsilon(matrix), matrix.dtype)
        # A NaN anywhere reaches the last pivot.
        _, root = lax.while_loop(
            lambda at: jnp.isnan(at[1][-1, -1]) & (at[0] < 16),
            attempt,
            (shift, jnp.full_like(matrix, jnp.nan)),
        )
        return cls(unit, root)

    def solve(self, b: Vector) -> Vector:
        entries, unflatten = ravel_pytree(b)
        return unflatten(
            self.unit * jax.scipy.linalg.cho_solve((self.root, True), self.unit * entries)
        )


class Answer(NamedTuple):
    """x with Mx = b, and the least that the residual was, as its `NewtonSystem.size`."""

    x: Vector
    residual: Scalar


@dataclasses.dataclass(frozen=True)
class NewtonSystem:
    """M, with its diagonal, and its factor if it has one."""

    parts: Sequence[Part]
    damping: Vector
    diagonal: Vector
    factor: Factor | None

    @classmethod
    def of(cls, parts: Sequence[Part], damping: Vector, factorize: bool) -> "NewtonSystem":
        diagonal, matrices = damping, []
        for part in parts:
            if not factorize or (part.coupling.is_diagonal and not callable(part.weights)):
                diagonal = tree.add(diagonal, part.diagonal())
            else:
                matrices.append(
                    part.coupling.gram(part.weights) if part.gram is None else part.gram
                )
        if not factorize:
            return cls(parts, damping, diagonal, None)
        entries, unflatten = ravel_pytree(diagonal)
        matrix = sum(matrices, jnp.diag(entries))
        # The Jacobian of a prox can come out negative by rounding.
        entries = jnp.maximum(jnp.diag(matrix), flat(damping))
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), entries[:, None], matrix)
        return cls(parts, damping, unflatten(entries), Factor.of(matrix))

    def apply(self, x: Vector) -> Vector:
        """Mx, from the terms."""
        total = tree.scale(self.damping, x)
        for part in self.parts:
            total = tree.add(total, part.apply(x))
        return total

    def precondition(self, b: Vector) -> Vector:
        """About the inverse of M, applied to b."""
        return tree.divide(b, self.diagonal) if self.factor is None else self.factor.solve(b)

    def size(self, b: Vector) -> Scalar:
        """The squared norm of a right side, in the units that give M a diagonal of 1."""
        return energy(tree.reciprocal(self.diagonal), b)

    def solve(self, b: Vector, share: float, enough: Scalar | float, steps: Index | int) -> Answer:
        """Iterate until the error's energy has fallen to a share, or the residual to `enough`."""

        def is_running(at: _Search) -> Flag:
            return (at.product >= share * at.first) & (at.least > enough) & (at.steps < steps)

        def step(at: _Search) -> _Search:
            z = self.precondition(at.residual)
            product = tree.inner(at.residual, z)
            direction = tree.add_scaled(z, safe_divide(product, at.product), at.direction)
            image = self.apply(direction)
            curvature = tree.inner(direction, image)
            length = jnp.where(curvature > 0, product / curvature, 0)
            residual = tree.subtract_scaled(at.residual, length, image)
            size, first = self.size(residual), jnp.maximum(at.first, product)
            # No eigenvalue is below what the factor was shifted by, so this is nearly exact.
            is_exact = size <= share * dtypes.epsilon(b) * first
            return _Search(
                x=tree.add_scaled(at.x, length, direction),
                residual=residual,
                direction=direction,
                product=product,
                first=first,
                least=jnp.minimum(at.least, size),
                steps=jnp.where(is_exact | ~(curvature > 0), steps, at.steps + 1).astype(jnp.int32),
            )

        size, zeros = self.size(b), tree.zeros(b)
        start = _Search(zeros, b, zeros, 0 * size, 0 * size, size, jnp.int32(0))
        end = lax.while_loop(is_running, step, start)
        return Answer(end.x, end.least)

    def is_singular(self) -> Flag:
        """Whether the terms have no curvature, beyond rounding, along the weakest direction."""
        v = tree.scale(jax.tree.map(lax.rsqrt, self.diagonal), irregular(self.diagonal))
        for _ in range(2):
            v = self.precondition(tree.scale(self.diagonal, v))
            v = tree.scale(lax.rsqrt(energy(self.diagonal, v)), v)
        curvature = tree.inner(v, tree.subtract(self.apply(v), tree.scale(self.damping, v)))
        # |Kv|^2 keeps twice as many digits as a product with a given Hessian.
        is_squared = not any(callable(part.weights) for part in self.parts)
        return curvature <= 4 * dtypes.epsilon(v) ** (1.5 if is_squared else 1)


class _Search(NamedTuple):
    """Conjugate gradients. `product` is r' P^-1 r before the last step, and `first` its largest."""

    x: Vector
    residual: Vector
    direction: Vector
    product: Scalar
    first: Scalar
    least: Scalar
    steps: Index
