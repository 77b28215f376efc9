"""An operator whose norm the user knows."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import Requirement, nonnegative, require_scalar
from .._core.dtypes import as_inexact
from .._core.types import Constant, Index, Indices, Like, Vector
from ._base import RULES, Diagonalization, Kind, Operator
from ._linalg._entries import Entries, Widths
from ._linalg._spectrum import Spectrum


def stated_spectrum(norm: Float[Array, ""], exact: Spectrum | None) -> Spectrum:
    """The stated norm, with whatever lower bounds come without an estimate."""
    return eqx.tree_at(lambda bounds: bounds.largest, exact or Spectrum(0.0), norm**2)


def norm_requirements(norm: Float[Array, ""]) -> Iterator[Requirement]:
    """What a stated norm must meet."""
    require_scalar("with_norm: value", norm)
    return nonnegative("with_norm: value", norm)


class WithNorm(Operator):
    """x -> Kx, with |K| stated."""

    operator: Operator
    value: Float[Array, ""] = eqx.field(converter=as_inexact)

    def requirements(self) -> Iterator[Requirement]:
        return norm_requirements(self.value)

    def __call__(self, x: Vector) -> Vector:
        return self.operator(x)

    def adjoint(self, u: Vector) -> Vector:
        return self.operator.adjoint(u)

    def domain(self, output: Like | None = None) -> Like | None:
        return self.operator.domain(output)

    def exact_spectrum(self) -> Spectrum:
        return stated_spectrum(self.value, self.operator.exact_spectrum())

    def norm(self) -> Float[Array, ""]:
        return self.value

    @property
    def frame_bound(self) -> Constant | None:
        return self.operator.frame_bound

    @property
    def isometry_bound(self) -> Constant | None:
        return self.operator.isometry_bound

    @property
    def diagonal(self) -> Vector | None:
        return self.operator.diagonal

    def diagonalization(self, like: Like) -> Diagonalization | None:
        return self.operator.diagonalization(like)

    @property
    def has_rows(self) -> bool:
        return self.operator.has_rows

    def rows(self, indices: Indices, like: Like) -> Operator:
        return self.operator.rows(indices, like)

    @property
    def has_row_runs(self) -> bool:
        return self.operator.has_row_runs

    def row_run(self, first: Index, count: int, like: Like) -> Operator:
        return self.operator.row_run(first, count, like)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        if not self.has_rows:
            return super().squared_row_norms(like)
        return jnp.minimum(self.operator.squared_row_norms(like), self.value**2)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        return self.operator.add_adjoint(x, u)

    @property
    def widths(self) -> Widths | None:
        return self.operator.widths

    def entries(self, like: Like) -> Entries:
        return self.operator.entries(like)

    @property
    def T(self) -> Operator:
        return WithNorm(self.operator.T, self.value)

    @property
    def matrix_kind(self) -> Kind:
        return self.operator.matrix_kind

    def as_matrix(self) -> Any:
        return self.operator.as_matrix()


RULES["WithNorm"] = WithNorm
