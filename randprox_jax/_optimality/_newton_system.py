"""The Newton system, reduced to M = diag(damping) + sum of K_i' D_i K_i.

An interior-point step, a semismooth Newton step, the error estimate and the derivative of a
solution differ only in their D_i. M is solved by conjugate gradients on the unfactorized terms,
which keep the small eigenvalues that forming M rounds away. A dense, banded or sparse factor is the
preconditioner where one is affordable, and else the diagonal.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .._core import dtypes, tree
from .._core.numerics import safe_divide
from .._core.probes import irregular
from .._core.sizes import energy
from .._core.types import Flag, Index, Scalar, Vector
from .._core.xla.batching import batched_with
from ..problem import Band, Layout
from ._factors import BandFactor, DenseFactor, Factor, HostFactor, Part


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
    def of(
        cls, parts: Sequence[Part], damping: Vector, factorize: bool, layout: Layout = None
    ) -> "NewtonSystem":
        diagonal, others = damping, []
        for part in parts:
            if not factorize or part.is_diagonal:
                diagonal = tree.add(diagonal, part.diagonal())
            else:
                others.append(part)
        if not factorize:
            return cls(parts, damping, diagonal, None)
        factor: Factor
        if isinstance(layout, Band):
            factor, entries = BandFactor.of(others, diagonal, damping, layout)
        else:
            kind = DenseFactor if layout is None else HostFactor
            factor, entries = kind.of(others, diagonal, damping)
        return cls(parts, damping, ravel_pytree(diagonal)[1](entries), factor)

    def apply(self, x: Vector) -> Vector:
        """Mx, from the terms."""
        total = tree.scale(self.damping, x)
        for part in self.parts:
            total = tree.add(total, part.apply(x))
        return total

    def precondition(self, b: Vector) -> Vector:
        """About the inverse of M, applied to b."""
        return tree.divide(b, self.diagonal) if self.factor is None else self.factor.solve(b)

    @property
    def has_sound_factor(self) -> Flag | bool:
        """Whether a step can do without refinement, as far as the pivots tell. It is no proof."""
        if not isinstance(self.factor, DenseFactor):
            return False
        return jnp.min(jnp.diag(self.factor.root)) ** 2 > dtypes.epsilon(self.diagonal) ** 0.5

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
        end = lax.while_loop(is_running, step, batched_with(size > 0, start))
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
