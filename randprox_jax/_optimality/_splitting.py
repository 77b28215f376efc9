"""A problem as terms phi_i(K_i x) for a Newton system, and the scales that suit it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._core import dtypes, tree
from .._core.derivatives import constant
from .._core.numerics import safe_divide, squared_magnitude
from .._core.sizes import energy, filled, finite, full, inverted, mean, typical
from .._core.types import Like, Scalar, Step, Vector
from ..functions import Function
from ..operators import Coupling, Operator, Square
from ..problem import Layout, Problem, hessian_weights
from ._factors import Part
from ._newton_system import NewtonSystem

_SWEEPS = 3
# Beside a Hessian, the ratio of subgradients to x sets the scale only if it is this much larger.
_HESSIAN_LEAD = 100


class Coupled(eqx.Module):
    """phi(Kx). A smooth phi is used through its gradient; `gram` is its Hessian if that is kept."""

    function: Function
    coupling: Coupling
    gram: Square | None
    is_smooth: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, phi: Function, K: Operator, like: Like, is_smooth: bool, factorize: bool, keep: bool
    ) -> "Coupled":
        coupling, gram = Coupling.of(K, like, factorize), None
        is_trivial = phi.is_affine or (coupling.is_diagonal and phi.is_separable)
        if keep and factorize and is_smooth and phi.is_quadratic and not is_trivial:
            weights = hessian_weights(constant(phi), tree.zeros(K.image(like)))
            gram = constant(coupling).gram(weights)
        return cls(phi, coupling, gram, is_smooth)

    def image(self, x: Vector) -> Vector:
        return self.coupling.operator(x)

    def hessian(self, image: Vector) -> list[Part]:
        """What a smooth phi adds to the system at this Kx."""
        if not self.is_smooth or self.function.is_affine:
            return []
        weights = hessian_weights(self.function, image)
        return [Part(self.coupling, weights, self.gram, self.function.constant_hessian)]

    def row_steps(self, curvature: Vector) -> Step:
        """1 / diag(K K' / curvature), shared among the rows as the prox needs."""
        loads = self.coupling.row_squares(inverted(curvature))
        phi, image = self.function, self.coupling.operator.image(self.coupling.space.like)
        is_weighted = self.coupling.is_diagonal and phi.has_weighted_prox
        if phi.is_separable or (is_weighted and phi.conjugate().has_weighted_prox):
            return tree.reciprocal(filled(loads))
        if eqx.is_array(loads) and phi.splits_by_rows(image):
            return tree.reciprocal(filled(jnp.mean(loads, range(1, loads.ndim), keepdims=True)))
        return 1 / filled(mean(loads))


class Scales(NamedTuple):
    """A curvature for each entry of x, and dual steps for each term, in the problem's units.

    Attributes:
        has_hessian: whether the curvature comes from the smooth terms.
    """

    curvature: Vector
    steps: tuple[Step, ...]
    has_hessian: jax.Array


class Splitting(eqx.Module):
    """The terms, and the sizes that the columns of the nonsmooth ones have when rows are alike."""

    terms: tuple[Coupled, ...]
    columns: Vector
    factorize: bool = eqx.field(static=True)
    layout: Layout

    @classmethod
    def of(cls, terms: Sequence[Coupled], problem: Problem, factorize: bool) -> "Splitting":
        like = problem.like
        one = jnp.ones((), dtypes.precision(like))
        mixing = [
            term for term in constant(terms) if not (term.is_smooth or term.coupling.is_diagonal)
        ]

        def loads(steps: Sequence[Step]) -> Vector:
            squares = (t.coupling.column_squares(own) for t, own in zip(mixing, steps, strict=True))
            return filled(functools.reduce(tree.add, squares))

        def sweep(_: int, columns: Vector) -> Vector:
            return loads([term.row_steps(columns) for term in mixing])

        columns = loads([one] * len(mixing)) if mixing else full(one, like)
        if mixing and factorize:
            columns = lax.fori_loop(0, _SWEEPS, sweep, columns)
        return cls(tuple(terms), columns, factorize, problem.layout)

    def system(self, parts: Sequence[Part], damping: Vector) -> NewtonSystem:
        return NewtonSystem.of(parts, damping, self.factorize, self.layout)

    def images(self, x: Vector) -> tuple[Vector, ...]:
        """Each K_i x."""
        return tuple(term.image(x) for term in self.terms)

    def gradient(self, slopes: Sequence[Vector]) -> Vector:
        """The sum of K_i' slopes_i."""
        own = (term.coupling.adjoint(p) for term, p in zip(self.terms, slopes, strict=True))
        return functools.reduce(tree.add, own)

    def gradient_squares(self, slopes: Sequence[Vector]) -> Vector:
        """The squared size of what each entry of that gradient sums."""
        own = (
            term.coupling.column_squares(jax.tree.map(squared_magnitude, p))
            for term, p in zip(self.terms, slopes, strict=True)
        )
        return functools.reduce(tree.add, own)

    def hessians(self, images: Sequence[Vector]) -> list[Part]:
        """The parts of the smooth terms."""
        pairs = zip(self.terms, images, strict=True)
        return [part for term, image in pairs for part in term.hessian(image)]

    def scales(self, x: Vector, slopes: Sequence[Vector], reach: Scalar | float = 0.0) -> Scales:
        """The scales near x. `reach` is a further squared size of x, weighted by the columns."""
        parts = self.hessians(self.images(x))
        for term in self.terms:
            if term.function.is_smooth and not term.is_smooth:
                parts.append(
                    Part(term.coupling, jnp.asarray(term.function.smoothness, dtypes.precision(x)))
                )
        diagonals = (finite(part.diagonal()) for part in parts)
        hessian = functools.reduce(tree.add, diagonals, tree.zeros(self.columns))
        is_mixed = any(not (term.is_smooth or term.coupling.is_diagonal) for term in self.terms)
        columns = self.columns if is_mixed else filled(hessian)
        steepness = tree.total(tree.divide(self.gradient_squares(finite(slopes)), columns))
        by_slopes = finite(safe_divide(jnp.sqrt(steepness), jnp.sqrt(energy(columns, x) + reach)))
        by_hessian = typical(tree.divide(hessian, columns))
        least = jnp.where(by_hessian > 0, by_slopes / _HESSIAN_LEAD, filled(by_slopes))
        # An x that is only rounding has no size to go by.
        most = dtypes.epsilon(x) ** -0.5 * by_hessian / _HESSIAN_LEAD
        least = jnp.where((by_hessian > 0) & (reach == 0), jnp.minimum(least, most), least)
        curvature = jax.tree.map(
            lambda own, size: jnp.maximum(jnp.where(own > 0, own, by_hessian * size), least * size),
            hessian,
            columns,
        )
        return Scales(
            curvature, tuple(t.row_steps(curvature) for t in self.terms), by_hessian > least
        )

    def is_inside(self, images: Sequence[Vector]) -> jax.Array:
        """Whether the smooth terms are finite there. Outside its domain a gradient can still be."""
        pairs = zip(self.terms, images, strict=True)
        values = [t.function(z) for t, z in pairs if t.is_smooth and not t.function.is_quadratic]
        return tree.every(jnp.isfinite, values)
