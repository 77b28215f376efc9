"""Diagonal scaling: the sizes of the rows and columns of K, and the curvature of f."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core import dtypes, tree
from ..._core.sizes import filled, full, inverted, mean
from ..._core.types import Like, Scalar, Step, Vector
from ...functions import Function
from ...operators import (
    Identity,
    LinearMap,
    Operator,
    holds_data,
    on_real_coordinates,
    squares_of,
    top_eigenvalue,
)

_SWEEPS = 4


def equilibrate(
    conjugate: Function, K: Operator, like: Like, curvature: Step, sweeps: int = _SWEEPS
) -> tuple[Step, Step]:
    """Dual steps that make the rows of K alike, and the squared norms of the columns under them.

    These are a few sweeps of Sinkhorn's iteration on the squared entries. Rows share a step where
    the prox needs that, and an operator without data gets one number for everything. With
    K = I it is the curvature of f that gives each entry its scale.
    """
    dtype, image = dtypes.precision(like), K.image(like)
    if isinstance(K, Identity) and conjugate.has_weighted_prox:
        return filled(curvature), filled(curvature)
    if not holds_data(K, like):
        return jnp.ones((), dtype), jnp.asarray(K.spectrum().largest, dtype)
    row_squares, column_squares = squares_of(K, like)

    def pooled(squares: Vector) -> Step:
        if conjugate.is_separable:
            return squares
        if eqx.is_array(squares) and conjugate.splits_by_rows(image):
            return jnp.mean(squares, range(1, squares.ndim), keepdims=True)
        return mean(squares)

    def sweep(_: int, sizes: tuple[Step, Step]) -> tuple[Step, Step]:
        rows = tree.reciprocal(filled(pooled(row_squares(inverted(sizes[1])))))
        return rows, column_squares(full(rows, image))

    rows = pooled(full(jnp.ones((), dtype), image))
    columns = column_squares(full(rows, image))
    if tree.size(rows) == 1:
        return rows, columns
    # A sparse K leaves open what belongs to its rows and what to its columns; f may know.
    columns = tree.where(tree.smallest(curvature) > 0, full(curvature, like), columns)
    return lax.fori_loop(0, sweeps, sweep, (rows, columns))


def overshoot(symmetric: LinearMap, diagonal: Step, like: Like) -> Scalar:
    """A factor with which the diagonal bounds a positive semidefinite map from above."""
    unit = jax.tree.map(jnp.sqrt, inverted(diagonal))
    scaled = on_real_coordinates(
        lambda x: tree.scale(unit, symmetric(tree.scale(unit, x))), tree.zeros(like)
    )
    return top_eigenvalue(*scaled)
