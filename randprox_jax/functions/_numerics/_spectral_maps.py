"""Applying a function to the spectrum of a matrix, with derivatives that hold at ties.

Eigenvectors have no derivative where eigenvalues meet, although these functions do. So the
decomposition is never differentiated. Under differentiation, a Taylor expansion of second order
about the matrix stands in for the function (Lewis and Sendov, 2001; Sendov, 2007).
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.derivatives import differentiated_as
from ..._core.dtypes import epsilon
from ..._core.numerics import safe_divide, squared_magnitude
from ..._core.types import Scalar
from ._decompositions import Frame

# A pytree that maps a spectrum to another; it is the gradient of a symmetric function.
Mapping = Callable[[Array], Array]


def _frozen(value: Any) -> Any:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if eqx.is_array(a) else a, value)


def _is_diagonal(coordinates: Array) -> Array:
    return jnp.eye(len(coordinates), coordinates.shape[1], dtype=bool)


def _gaps(frame: Frame, values: Array) -> Array:
    return frame.extend(values)[:, None] - values[None]


def _quotients(frame: Frame, mapping: Mapping, spectrum: Array) -> tuple[Array, Array]:
    """(p_i - p_j) / (s_i - s_j) for p = mapping(s), and where its limit had to replace it."""
    jacobian, values = jax.jacfwd(lambda s: (mapping(s),) * 2, has_aux=True)(spectrum)
    own = jnp.diagonal(jacobian)
    # The rows of the null space have no slope of their own, and take that of the column.
    ones = frame.extend(jnp.ones_like(own), 1)[:, None]
    limit = (frame.extend(own, 1)[:, None] + (2 - ones) * own[None]) / 2
    limit -= frame.extend(jacobian - jnp.diag(own))

    rise, run, eps = _gaps(frame, values), _gaps(frame, spectrum), epsilon(spectrum)
    width = lax.stop_gradient(jnp.abs(spectrum).max())
    size = jnp.abs(values).max() + jnp.abs(limit) * width
    # The limit serves where it explains a small rise to within rounding, so never across a kink.
    explains = (jnp.abs(rise - limit * run) <= 8 * eps * size) & (
        jnp.abs(rise) <= eps ** (1 / 3) * size
    )
    close = explains | (jnp.abs(run) <= 8 * eps * width)
    unit = jnp.where(width > 0, width, 1)
    return jnp.where(close, limit, (rise / unit) / jnp.where(close, 1, run / unit)), close


def _expand(kind: type[Frame], x: Array) -> tuple[Frame, Array, Array]:
    """The fixed frame of x; the diagonal of x in it; and the rest, which is 0 but has a slope."""
    fixed = lax.stop_gradient(x)
    frame, spectrum = kind.decompose(fixed)
    change = frame.coordinates(x - fixed)
    shift = jnp.diagonal(change).real
    return frame, spectrum + shift, jnp.where(_is_diagonal(change), 0, change)


def _quadratic_terms(frame: Frame, mapping: Mapping, spectrum: Array, rest: Array) -> Array:
    """The coordinates of the terms of second order in the entries off the diagonal."""
    quotients, linear, close = jax.linearize(
        functools.partial(_quotients, frame, mapping), spectrum, has_aux=True
    )

    def second_differences(quotients: Array, gaps: Array, included: Array) -> Array:
        """sum over the included k of rest_ik rest_kj (quotient_ik - quotient_ij) / gap_kj."""
        columns = jnp.where(included, safe_divide(1, gaps), 0) * rest
        return frame.product(quotients * rest, columns) - quotients * frame.product(rest, columns)

    gaps = _gaps(frame, spectrum)
    tied = close & (jnp.abs(gaps) <= epsilon(spectrum) ** 0.5 * jnp.abs(spectrum).max())
    # At a tie this is 0 / 0. L'Hopital's rule applies, along any direction that parts the ties.
    apart = jnp.arange(1, len(spectrum) + 1, dtype=spectrum.dtype)
    terms = second_differences(quotients, gaps, ~tied)
    terms += second_differences(linear(apart), _gaps(frame, apart), tied)
    (on_diagonal,) = jax.linear_transpose(linear, spectrum)(squared_magnitude(rest) / 2)
    return jnp.where(_is_diagonal(rest), on_diagonal[None], terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _order(so_far: int, arrays: list[Array]) -> Array:
    """How many times this computation is being differentiated."""
    return jnp.array(float(so_far))


@_order.defjvp
def _next_order(so_far: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if so_far == 2:
        raise NotImplementedError(
            "Functions of eigenvalues or singular values have derivatives of first and second "
            "order, but one of third order was asked for."
        )
    order = _order(so_far + 1, *primals)
    return order, jnp.zeros(order.shape, order.dtype)


def _if_second_order(terms: Callable[[], Array], like: Array, *inputs: Any) -> Array:
    """Terms that add nothing to a value or a first derivative, and are skipped for those."""
    order = _order(0, jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array)))
    return lax.cond(order > 1, terms, lambda: jnp.zeros_like(like))


def _map(kind: type[Frame], mapping: Mapping, x: Array) -> Array:
    frame, spectrum = kind.decompose(x)
    return frame.compose(mapping(spectrum))


def _expanded_map(kind: type[Frame], mapping: Mapping, x: Array) -> Array:
    frame, spectrum, rest = _expand(kind, x)
    fixed: tuple[Mapping, Array] = _frozen((mapping, spectrum))
    quotients, _ = _quotients(frame, *fixed)

    def second_order() -> Array:
        moved, _ = _quotients(frame, mapping, spectrum)
        return (moved - quotients) * rest + _quadratic_terms(frame, *fixed, rest)

    coordinates = quotients * rest + _if_second_order(second_order, rest, mapping, x)
    return frame.matrix(coordinates + jnp.where(_is_diagonal(rest), mapping(spectrum)[None], 0))


def _value(kind: type[Frame], function: Mapping, x: Array) -> Scalar:
    return function(kind.spectrum(x))


def _expanded_value(kind: type[Frame], function: Mapping, x: Array) -> Scalar:
    frame, spectrum, rest = _expand(kind, x)
    value = function(spectrum)

    def second_order() -> Scalar:
        quotients, _ = _quotients(frame, jax.grad(_frozen(function)), _frozen(spectrum))
        return jnp.sum(quotients * squared_magnitude(rest)) / 2

    return value + _if_second_order(second_order, value, function, x)


def _upright(operation: Callable[..., Array]) -> Callable[[type[Frame], Mapping, Array], Array]:
    def apply(kind: type[Frame], mapping: Mapping, x: Array) -> Array:
        is_wide = x.shape[0] < x.shape[1]
        return operation(kind, mapping, x.T).T if is_wide else operation(kind, mapping, x)

    return apply


map_spectrum = _upright(differentiated_as(_expanded_map, _map))
"""(kind, mapping, x) -> the matrix with the frame of x and the spectrum mapping(spectrum of x)."""

value_of_spectrum = _upright(differentiated_as(_expanded_value, _value))
"""(kind, function, x) -> function(spectrum of x)."""
