"""Adjoints, multiples, sums and products of operators."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import tree
from .._core.checks import require_scalar
from .._core.dtypes import as_inexact, is_complex
from .._core.numerics import safe_sqrt, squared_magnitude
from .._core.shapes import describe, same_shapes
from .._core.types import Constant, Index, Indices, Like, Vector
from ._base import RULES, Diagonalization, Kind, Operator
from ._convert import as_operator
from ._elementary import Identity, Part
from ._linalg._entries import Entries, Widths, summed
from ._linalg._spectrum import Spectrum, diagonal_spectrum
from ._shapes import most_detailed


def if_known(combine: Callable[..., Any], *facts: Any) -> Any:
    """combine(*facts), or None if one of them is None."""
    return None if any(fact is None for fact in facts) else combine(*facts)


def combine_weights(combine: Callable[[Array, Array], Array], *weights: Vector) -> Vector:
    """Combine two sets of weights entry by entry, where one may be a prefix of the other."""
    model = max(weights, key=lambda w: sum(len(path) for path, _ in jax.tree.leaves_with_path(w)))
    return jax.tree.map(combine, *(tree.spread(w, model) for w in weights))


class Adjoint(Operator):
    """u -> K'u."""

    operator: Operator

    def __call__(self, x: Vector) -> Vector:
        return self.operator.adjoint(x)

    def adjoint(self, u: Vector) -> Vector:
        return self.operator(u)

    def domain(self, output: Like | None = None) -> Like | None:
        return if_known(self.operator.image, self.operator.domain() if output is None else output)

    def exact_spectrum(self) -> Spectrum | None:
        return if_known(Spectrum.transposed, self.operator.exact_spectrum())

    def spectrum(self) -> Spectrum:
        return self.operator.spectrum().transposed()

    @property
    def frame_bound(self) -> Constant | None:
        return self.operator.isometry_bound

    @property
    def isometry_bound(self) -> Constant | None:
        return self.operator.frame_bound

    @property
    def diagonal(self) -> Vector | None:
        return jax.tree.map(jnp.conj, self.operator.diagonal)

    @property
    def widths(self) -> Widths | None:
        return if_known(lambda widths: Widths(*reversed(widths)), self.operator.widths)

    def entries(self, like: Like) -> Entries:
        return self.operator.entries(self.image(like)).adjoint()

    @property
    def T(self) -> Operator:
        return self.operator


class Scaled(Operator):
    """x -> factor Kx."""

    operator: Operator
    factor: Array = eqx.field(converter=as_inexact)

    def __check_init__(self) -> None:
        require_scalar("The factor of an operator", self.factor)

    def __call__(self, x: Vector) -> Vector:
        return tree.scale(self.factor, self.operator(x))

    def adjoint(self, u: Vector) -> Vector:
        return self.operator.adjoint(tree.scale(jnp.conj(self.factor), u))

    def domain(self, output: Like | None = None) -> Like | None:
        return self.operator.domain(output)

    def _squared(self, quantity: Any) -> Any:
        return jax.tree.map(lambda leaf: squared_magnitude(self.factor) * leaf, quantity)

    def exact_spectrum(self) -> Spectrum | None:
        return self._squared(self.operator.exact_spectrum())

    def spectrum(self) -> Spectrum:
        return self._squared(self.operator.spectrum())

    @property
    def frame_bound(self) -> Constant | None:
        return self._squared(self.operator.frame_bound)

    @property
    def isometry_bound(self) -> Constant | None:
        return self._squared(self.operator.isometry_bound)

    @property
    def diagonal(self) -> Vector | None:
        return if_known(tree.scale, self.factor, self.operator.diagonal)

    def diagonalization(self, like: Like) -> Diagonalization | None:
        form = self.operator.diagonalization(like)
        return form and Diagonalization(form.basis, self._squared(form.eigenvalues))

    @property
    def has_rows(self) -> bool:
        return self.operator.has_rows

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Scaled(self.operator.rows(indices, like), self.factor)

    @property
    def has_row_runs(self) -> bool:
        return self.operator.has_row_runs

    def row_run(self, first: Index, count: int, like: Like) -> Operator:
        return Scaled(self.operator.row_run(first, count, like), self.factor)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return self._squared(self.operator.squared_row_norms(like))

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        return self.operator.add_adjoint(x, tree.scale(jnp.conj(self.factor), u))

    @property
    def widths(self) -> Widths | None:
        return self.operator.widths

    def entries(self, like: Like) -> Entries:
        return self.operator.entries(like).scaled(self.factor)

    @property
    def matrix_kind(self) -> Kind:
        return "diagonal" if self.operator.matrix_kind == "identity" else self.operator.matrix_kind

    def as_matrix(self) -> Any:
        matrix = self.operator.as_matrix()
        return matrix and matrix.scaled(self.factor, jnp.ones_like(self.factor))


class Sum(Operator):
    """x -> first(x) + second(x)."""

    first: Operator = eqx.field(converter=as_operator)
    second: Operator = eqx.field(converter=as_operator)

    def __call__(self, x: Vector) -> Vector:
        return _add_alike(self.first(x), self.second(x))

    def adjoint(self, u: Vector) -> Vector:
        parts = self.first.adjoint(u), self.second.adjoint(u)
        total = _add_alike(*parts)
        # A term that maps a complex u to a real x takes only real x, and so does the sum.
        takes_real = is_complex(u) and not all(map(is_complex, parts))
        return jax.tree.map(jnp.real, total) if takes_real else total

    def domain(self, output: Like | None = None) -> Like | None:
        return most_detailed(K.domain(output) for K in (self.first, self.second))

    def exact_spectrum(self) -> Spectrum | None:
        return if_known(diagonal_spectrum, self.diagonal)

    def spectrum(self) -> Spectrum:
        if self.diagonal is not None or self.domain() is not None:
            return super().spectrum()
        return Spectrum(sum(K.norm() for K in (self.first, self.second)) ** 2)

    @property
    def diagonal(self) -> Vector | None:
        return if_known(combine_weights, jnp.add, self.first.diagonal, self.second.diagonal)

    @property
    def has_rows(self) -> bool:
        return self.first.has_rows and self.second.has_rows

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Sum(self.first.rows(indices, like), self.second.rows(indices, like))

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        first, second = (safe_sqrt(K.squared_row_norms(like)) for K in (self.first, self.second))
        return (first + second) ** 2

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        if is_complex(u) and not is_complex(x):
            return super().add_adjoint(x, u)
        return self.second.add_adjoint(self.first.add_adjoint(x, u), u)

    @property
    def widths(self) -> Widths | None:
        def add(first: Widths, second: Widths) -> Widths:
            return Widths(first.row + second.row, first.column + second.column)

        return if_known(add, self.first.widths, self.second.widths)

    def entries(self, like: Like) -> Entries:
        return summed(K.entries(like) for K in (self.first, self.second))


def _add_alike(first: Vector, second: Vector) -> Vector:
    if not same_shapes(first, second):
        raise ValueError(
            "The terms of a sum of operators must give the same shape, "
            f"got {describe(first)} and {describe(second)}"
        )
    return tree.add(first, second)


class Product(Operator):
    """x -> outer(inner(x))."""

    outer: Operator = eqx.field(converter=as_operator)
    inner: Operator = eqx.field(converter=as_operator)

    def __call__(self, x: Vector) -> Vector:
        return self.outer(self.inner(x))

    def adjoint(self, u: Vector) -> Vector:
        return self.inner.adjoint(self.outer.adjoint(u))

    def domain(self, output: Like | None = None) -> Like | None:
        return self.inner.domain(self.outer.domain(output))

    @property
    def _has_tight_factor(self) -> bool:
        """Whether one factor only scales the nonzero singular values of the other."""
        return self.outer.isometry_bound is not None or self.inner.frame_bound is not None

    def exact_spectrum(self) -> Spectrum | None:
        if self._has_tight_factor:
            return if_known(self._product, self.outer.exact_spectrum(), self.inner.exact_spectrum())
        return if_known(diagonal_spectrum, self.diagonal)

    def spectrum(self) -> Spectrum:
        if self._has_tight_factor or self.domain() is None:
            return self._product(self.outer.spectrum(), self.inner.spectrum())
        return super().spectrum()

    def _product(self, outer: Spectrum, inner: Spectrum) -> Spectrum:
        bounds = jax.tree.map(lambda a, b: a * b, outer, inner)
        positive = bounds.smallest_positive if self._has_tight_factor else 0.0
        return Spectrum(bounds.largest, bounds.smallest_input, bounds.smallest_output, positive)

    @property
    def frame_bound(self) -> Constant | None:
        return if_known(lambda a, b: a * b, self.outer.frame_bound, self.inner.frame_bound)

    @property
    def isometry_bound(self) -> Constant | None:
        return if_known(lambda a, b: a * b, self.outer.isometry_bound, self.inner.isometry_bound)

    @property
    def diagonal(self) -> Vector | None:
        return if_known(combine_weights, jnp.multiply, self.outer.diagonal, self.inner.diagonal)

    def diagonalization(self, like: Like) -> Diagonalization | None:
        if (bound := self.outer.isometry_bound) is not None:
            form = self.inner.diagonalization(like)
            return form and Diagonalization(form.basis, tree.scale(bound, form.eigenvalues))
        if (bound := self.inner.frame_bound) is None or self.inner.isometry_bound is None:
            return None
        if (form := self.outer.diagonalization(self.inner.image(like))) is None:
            return None
        basis = form.basis @ self.inner * jax.lax.rsqrt(jnp.where(bound > 0, bound, 1.0))
        return Diagonalization(basis, tree.scale(bound, form.eigenvalues))

    @property
    def has_rows(self) -> bool:
        return self.outer.has_rows and isinstance(self.inner, Identity | Part)

    def rows(self, indices: Indices, like: Like) -> Operator:
        if not self.has_rows:
            return super().rows(indices, like)
        return Product(self.outer.rows(indices, self.inner.image(like)), self.inner)

    @property
    def has_row_runs(self) -> bool:
        widths = self.inner.widths
        return self.outer.has_row_runs and widths is not None and widths.row == 1

    def row_run(self, first: Index, count: int, like: Like) -> Operator:
        return Product(self.outer.row_run(first, count, self.inner.image(like)), self.inner)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        if self.inner.frame_bound is None:
            return super().squared_row_norms(like)
        return self.outer.squared_row_norms(self.inner.image(like)) * self.inner.frame_bound

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        if isinstance(self.inner, Identity | Part):
            return self.inner.replace(x, self.outer.add_adjoint(self.inner(x), u))
        return self.inner.add_adjoint(x, self.outer.adjoint(u))

    @property
    def widths(self) -> Widths | None:
        outer, inner = self.outer.widths, self.inner.widths
        if outer is None or inner is None or min(inner.row, outer.column) == math.inf:
            return None
        return Widths(outer.row * inner.row, outer.column * inner.column)

    def entries(self, like: Like) -> Entries:
        by_outer, by_inner = self.outer.widths, self.inner.widths
        if by_outer is None or by_inner is None or not self.has_entries:
            return super().entries(like)
        outer, inner = self.outer.entries(self.inner.image(like)), self.inner.entries(like)
        if len(outer.values) * by_inner.row <= len(inner.values) * by_outer.column:
            return outer.times(inner, int(by_inner.row))
        return inner.adjoint().times(outer.adjoint(), int(by_outer.column)).adjoint()

    @property
    def matrix_kind(self) -> Kind:
        for factor, other in ((self.outer, self.inner), (self.inner, self.outer)):
            if factor.matrix_kind == "identity" or (
                factor.matrix_kind == "diagonal" and other.matrix_kind == "dense"
            ):
                return other.matrix_kind
        return super().matrix_kind

    def as_matrix(self) -> Any:
        outer, inner = self.outer.as_matrix(), self.inner.as_matrix()
        weights = self.inner.diagonal if inner is None else self.outer.diagonal
        if weights is None or not (outer or inner) or not eqx.is_array_like(weights):
            return None
        if (weights := jnp.asarray(weights)).ndim > 1:
            return None
        one = jnp.ones((), weights.dtype)
        return outer.scaled(one, weights) if inner is None else inner.scaled(weights, one)


def chained(outer: Operator, inner: Operator) -> Operator:
    """outer @ inner, without a factor that is the identity."""
    if isinstance(outer, Identity):
        return inner
    return outer if isinstance(inner, Identity) else Product(outer, inner)


RULES["Adjoint"] = Adjoint
RULES["Product"] = Product
RULES["Scaled"] = Scaled
RULES["Sum"] = Sum
RULES["as_operator"] = as_operator
