"""Diagonal scaling: the sizes of the rows and columns of K, and the curvature of f."""

from collections.abc import Callable
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide, squared_magnitude
from ..._core.types import Like, Scalar, Step, Vector
from ..._optimality import irregular
from ...functions import Composed, Function, LeastSquares, Scaled, SquaredNorm, Sum
from ...operators import Dense, Identity, Operator, Sparse, on_real_coordinates, top_eigenvalue
from ...problem import hessian_at, is_affine
from ._terms import holds_data

LinearMap = Callable[[Vector], Vector]

# A prime, so that the entries of a stencil seldom share a probe.
_PROBES = 17
_SWEEPS = 4
# This many entries stay in the cache.
_BLOCK = 1 << 16


def equilibrate(conjugate: Function, K: Operator, like: Like, curvature: Step) -> tuple[Step, Step]:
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
    row_squares, column_squares = _squares(K, like)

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
    return lax.fori_loop(0, _SWEEPS, sweep, (rows, columns))


def curvatures(f: Function, like: Like) -> Step:
    """About the diagonal of the Hessian of f at zero."""
    dtype = dtypes.precision(like)
    ones = full(jnp.ones((), dtype), like)
    match f:
        case Sum():
            return added(*(curvatures(part, like) for part in f.functions))
        case Scaled():
            return tree.scale(f.factor, curvatures(f.function, like))
        case SquaredNorm() if tree.size(f.weight) == 1:
            return tree.largest(f.weight)
        case LeastSquares() | Composed():
            K, image = f.operator, f.operator.image(like)
            inner = curvatures(f.function, image) if isinstance(f, Composed) else dtype.type(1)
            if holds_data(K, like):
                return _squares(K, like)[1](full(inner, image))
            return jnp.asarray(K.spectrum().largest * tree.largest(inner), dtype)
    if is_affine(f):
        return jnp.zeros((), dtype)
    hessian = hessian_at(f, tree.zeros(like))
    if f.is_separable:
        return _finite(jax.tree.map(jnp.real, hessian(ones)))

    def sweep(_: int, sizes: Vector) -> Vector:
        squares = _probed(hessian, like)(inverted(sizes))
        return jax.tree.map(lambda a, b: jnp.sqrt(a) * jnp.sqrt(b), sizes, squares)

    return _finite(lax.fori_loop(0, _SWEEPS, sweep, ones))


def overshoot(symmetric: LinearMap, diagonal: Step, like: Like) -> Scalar:
    """A factor with which the diagonal bounds a positive semidefinite map from above."""
    unit = jax.tree.map(jnp.sqrt, inverted(diagonal))
    scaled = on_real_coordinates(
        lambda x: tree.scale(unit, symmetric(tree.scale(unit, x))), tree.zeros(like)
    )
    return top_eigenvalue(*scaled)


def _squares(K: Operator, like: Like) -> tuple[LinearMap, LinearMap]:
    """The products with the matrix of squared entries of K, and with its transpose."""
    # On a mesh, a block of rows would have to be fetched from its device.
    if isinstance(K, Dense) and K.matrix.size > 4 * _BLOCK and jax.device_count() == 1:
        return _squares_by_blocks(K.matrix)
    if isinstance(K, Dense | Sparse):
        arrays, rest = eqx.partition(K, eqx.is_inexact_array)
        squared = eqx.combine(jax.tree.map(squared_magnitude, arrays), rest)
        return squared.__call__, squared.adjoint
    return _probed(K.__call__, like), _probed(K.adjoint, K.image(like))


def _squares_by_blocks(matrix: Array) -> tuple[LinearMap, LinearMap]:
    """`_squares` from a few rows at a time, so that no second matrix is stored."""
    rows, columns = matrix.shape
    height = max(1, _BLOCK // columns)
    blocks = -(-rows // height)

    def block(number: Array) -> tuple[Array, Dense]:
        # The last one reaches back into the one before it.
        start = jnp.minimum(number * height, rows - height)
        return start, Dense(squared_magnitude(lax.dynamic_slice_in_dim(matrix, start, height)))

    def product(weights: Array) -> Array:
        def write(number: Array, sums: Array) -> Array:
            start, squares = block(number)
            return lax.dynamic_update_slice_in_dim(sums, squares(weights), start, 0)

        sums = jnp.zeros_like(weights, shape=(rows, *weights.shape[1:]))
        return lax.fori_loop(0, blocks, write, sums)

    def transposed(weights: Array) -> Array:
        def add(number: Array, sums: Array) -> Array:
            start, squares = block(number)
            is_new = start + jnp.arange(height) >= number * height
            own = jnp.where(is_new, lax.dynamic_slice_in_dim(weights, start, height).T, 0).T
            return squares.add_adjoint(sums, own)

        sums = jnp.zeros_like(weights, shape=(columns, *weights.shape[1:]))
        return lax.fori_loop(0, blocks, add, sums)

    return product, transposed


def _probed(linear_map: LinearMap, like: Like) -> LinearMap:
    """The product with the squared entries of a map that is known only by its action.

    Each probe holds every 17th entry with an irregular sign. That is exact for a row whose entries
    lie in different probes, and right on average for the others.
    """

    def product(weights: Vector) -> Vector:
        signed = jax.tree.map(lambda w, a: jnp.copysign(jnp.sqrt(w), a), weights, irregular(like))
        leaves, structure = jax.tree.flatten(tree.conform(signed, like))

        def squares(probe: Array) -> Vector:
            own = [
                leaf * ((jnp.arange(leaf.size).reshape(leaf.shape) + 5 * at) % _PROBES == probe)
                for at, leaf in enumerate(leaves)
            ]
            return jax.tree.map(squared_magnitude, linear_map(jax.tree.unflatten(structure, own)))

        total = tree.zeros(jax.eval_shape(squares, 0))
        return lax.fori_loop(0, _PROBES, lambda probe, sum_: tree.add(sum_, squares(probe)), total)

    return product


def _finite(sizes: Step) -> Step:
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a) & (a > 0), a, 0), sizes)


def full(sizes: Step, like: Like) -> Vector:
    """One real number for every entry."""
    return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), tree.spread(sizes, like), like)


def added(*sizes: Step) -> Step:
    """The sum of sizes, each of which is one number or has the structure of x."""

    def add(a: Step, b: Step) -> Step:
        a, b = (b, a) if eqx.is_array(a) else (a, b)
        return tree.add(a, tree.spread(b, a))

    return reduce(add, sizes)


def mean(sizes: Step) -> Scalar:
    """The mean of all entries."""
    return tree.total(sizes) / tree.size(sizes)


def typical(sizes: Step) -> Scalar:
    """The geometric mean of the positive entries; 0 if there are none."""
    count = tree.total(jax.tree.map(lambda a: (a > 0).astype(a.dtype), sizes))
    logarithm = tree.total(jax.tree.map(lambda a: jnp.log(jnp.where(a > 0, a, 1)), sizes))
    return jnp.where(count > 0, jnp.exp(safe_divide(logarithm, count)), 0)


def filled(sizes: Step) -> Step:
    """The sizes, with a typical one in place of each zero."""
    usual = typical(sizes)
    return jax.tree.map(lambda a: jnp.where(a > 0, a, jnp.where(usual > 0, usual, 1)), sizes)


def inverted(sizes: Step) -> Step:
    """1 / sizes, and 0 for 0."""
    return jax.tree.map(lambda a: safe_divide(1, a), sizes)
