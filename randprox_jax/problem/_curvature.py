"""The Hessian of a smooth function: as a map, as a matrix, and its diagonal."""

import jax
import jax.numpy as jnp
from jax import lax

from .._core import dtypes, tree
from .._core.derivatives import symmetric_derivative
from .._core.sizes import added, full, inverted
from .._core.types import Like, Step, Vector
from ..functions import Function
from ..operators import Coupling, LinearMap, Square, Weights, holds_data, probed_squares, squares_of

_SWEEPS = 4


def hessian_at(f: Function, x: Vector) -> LinearMap:
    """The Hessian at x, as a map."""
    return symmetric_derivative(f.grad, x)[1]


def hessian_weights(f: Function, x: Vector) -> Weights:
    """The Hessian at x: its diagonal if it has nothing else, and else the map."""
    hessian = hessian_at(f, x)
    if not f.is_separable or dtypes.is_complex(x):
        return hessian
    return hessian(jax.tree.map(jnp.ones_like, x))


def hessian_matrix(f: Function, x: Vector) -> Square:
    """The Hessian at x, on raveled vectors."""
    total = jnp.zeros((tree.size(x),) * 2, dtypes.precision(x))
    for phi, L in f.as_summands(x):
        if not phi.is_affine:
            total += Coupling.of(L, x, write_out=True).gram(hessian_weights(phi, L(x)))
    return total


def curvatures(f: Function, like: Like) -> Step:
    """About the diagonal of the Hessian of f at zero."""
    dtype = dtypes.precision(like)
    total: Step = jnp.zeros((), dtype)
    for phi, L in f.as_summands(like):
        image = L.image(like)
        own = _own_curvatures(phi, image)
        if L.matrix_kind == "identity":
            total = added(total, own)
        elif holds_data(L, like):
            total = added(total, squares_of(L, like)[1](full(own, image)))
        else:
            total = added(total, jnp.asarray(L.spectrum().largest * tree.largest(own), dtype))
    return total


def _own_curvatures(phi: Function, like: Like) -> Step:
    dtype = dtypes.precision(like)
    if phi.is_affine or phi.is_isotropic:
        return jnp.asarray(phi.smoothness, dtype)
    hessian, ones = hessian_at(phi, tree.zeros(like)), full(jnp.ones((), dtype), like)

    def sweep(_: int, sizes: Vector) -> Vector:
        squares = probed_squares(hessian, like)(inverted(sizes))
        return jax.tree.map(lambda a, b: jnp.sqrt(a) * jnp.sqrt(b), sizes, squares)

    if phi.is_separable:
        sizes = jax.tree.map(jnp.real, hessian(ones))
    else:
        sizes = lax.fori_loop(0, _SWEEPS, sweep, ones)
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a) & (a > 0), a, 0), sizes)
