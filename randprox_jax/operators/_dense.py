"""Dense matrices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core import tree
from .._core.dtypes import as_inexact
from .._core.numerics import squared_magnitude
from .._core.shapes import describe
from .._core.types import Constant, Indices, Like
from .._core.xla.tables import take_rows
from ._base import Kind, Operator
from ._linalg._entries import Entries, Widths
from ._linalg._spectrum import Spectrum, gram_spectrum, power_of_two

# Up to this many rows or columns, one matrix product and an eigendecomposition beat Lanczos.
GRAM_SIZE = 1024
# Accelerators otherwise multiply float32 matrices in lower precision, which no solve survives.
_FULL = jax.lax.Precision.HIGHEST


def matrix_domain(columns: int, values: Array, output: Like | None) -> Like:
    """A matrix acts on the leading axis of x; any further axes are those of Kx."""
    trailing = getattr(output, "shape", ())[1:]
    weak = getattr(values, "weak_type", False)
    return jax.ShapeDtypeStruct((columns, *trailing), values.dtype, weak_type=weak)


def require_leading_length(x: Array, length: int, shape: tuple[int, ...]) -> None:
    """Raise unless a matrix of this shape, or its adjoint, can act on x."""
    if getattr(x, "shape", ())[:1] != (length,):
        raise ValueError(
            f"A matrix of shape {shape} expected an array whose leading axis has length {length}, "
            f"got shape {describe(x)}"
        )


class Dense(Operator):
    """x -> matrix @ x, along the leading axis of x."""

    matrix: Inexact[Array, "rows columns"] = eqx.field(converter=as_inexact)

    def __check_init__(self) -> None:
        if getattr(self.matrix, "ndim", None) != 2 or self.matrix.size == 0:
            raise ValueError(
                f"A matrix must have two axes and some entries, got shape {describe(self.matrix)}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def __call__(self, x: Array) -> Array:
        require_leading_length(x, self.matrix.shape[1], self.matrix.shape)
        return jnp.tensordot(self.matrix, x, (1, 0), precision=_FULL)

    def adjoint(self, u: Array) -> Array:
        require_leading_length(u, self.matrix.shape[0], self.matrix.shape)
        if len(self.matrix) == 1 and u.ndim == 1:
            return jnp.conj(self.matrix[0]) * u[0]
        # u @ A reads A in the order it is stored; A.T @ u is several times slower.
        product = jnp.tensordot(jnp.conj(u), self.matrix, (0, 0), precision=_FULL)
        return jnp.conj(jnp.moveaxis(product, -1, 0))

    def domain(self, output: Like | None = None) -> Like:
        return matrix_domain(self.matrix.shape[1], self.matrix, output)

    def exact_spectrum(self) -> Spectrum | None:
        return None if min(self.matrix.shape) > GRAM_SIZE else _exact_spectrum(self.matrix)

    @property
    def frame_bound(self) -> Constant | None:
        return tree.squared_norm(self.matrix) if self.matrix.shape[0] == 1 else None

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Dense(take_rows(self.matrix, indices))

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return jnp.sum(squared_magnitude(self.matrix), axis=1)

    @property
    def widths(self) -> Widths:
        return Widths()

    def entries(self, like: Like) -> Entries:
        rows, columns = np.indices(self.matrix.shape, np.int32, sparse=True)
        return Entries.of(self.matrix, rows, columns).along_leading_axis(like.shape[1:])

    @property
    def T(self) -> "Dense":
        return Dense(jnp.conj(self.matrix.T))

    @property
    def matrix_kind(self) -> Kind:
        return "dense"

    def as_matrix(self) -> Any:
        return self

    def scaled(self, rows: Array, columns: Array) -> "Dense":
        """diag(rows) A diag(columns), where each is one number or a vector."""
        return Dense(rows.reshape(-1, 1) * self.matrix * columns.reshape(1, -1))


@jax.jit
def _exact_spectrum(matrix: Inexact[Array, "rows columns"]) -> Spectrum:
    rows, columns = matrix.shape
    axis = 0 if columns <= rows else 1
    matrix = jax.lax.stop_gradient(matrix)
    unit = power_of_two(jnp.max(jnp.abs(matrix)))
    matrix = matrix / unit
    gram = jnp.tensordot(jnp.conj(matrix), matrix, (axis, axis), precision=_FULL)
    return gram_spectrum(gram, columns, rows).in_units(unit)
