"""Finite differences on a line and on a grid."""

import functools
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import require_count
from .._core.dtypes import precision
from .._core.types import Indices, Like
from ._base import Diagonalization, Kind, Operator
from ._linalg._entries import Entries, Widths, positions, summed
from ._linalg._spectrum import Spectrum, closed_form
from ._shapes import (
    as_shape,
    leading_domain,
    require_leading_shape,
    require_parts,
    require_shapes,
    with_trailing_axes,
)
from ._taps import Taps
from ._transforms import DCT

# From this length on, the product of the norms of first differences is tight to 1%.
_LONG = 256


def _path_eigenvalue(n: int, k: int) -> float:
    """The k-th eigenvalue of D'D for first differences of n points; the DCT diagonalizes it."""
    return 4 * math.sin(math.pi * k / (2 * n)) ** 2


def _cosine_form(shape: tuple[int, ...], like: Like) -> Diagonalization:
    axes = zip(shape, np.indices(shape, sparse=True), strict=True)
    # From integers they come out weakly typed, and so take the precision of what they meet.
    terms = [4 * jnp.sin(jnp.asarray(k) * (math.pi / (2 * n))) ** 2 for n, k in axes]
    eigenvalues = functools.reduce(jnp.add, terms)
    return Diagonalization(DCT(shape), with_trailing_axes(eigenvalues, like.ndim))


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if k == axis else (0, 0, 0) for k in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _difference_adjoint(u: Array, axis: int) -> Array:
    return _pad(u, axis, 1, 0) - _pad(u, axis, 0, 1)


def _forward(x: Array, axis: int) -> Array:
    return _pad(jnp.diff(x, axis=axis), axis, 0, 1)


def _forward_adjoint(u: Array, axis: int) -> Array:
    return _difference_adjoint(jax.lax.slice_in_dim(u, 0, u.shape[axis] - 1, axis=axis), axis)


def _forward_entries(sources: np.ndarray, targets: np.ndarray, axis: int) -> Entries:
    rows, columns = np.moveaxis(targets, axis, 0)[:-1], np.moveaxis(sources, axis, 0)
    return summed([Entries.of(-1.0, rows, columns[:-1]), Entries.of(1.0, rows, columns[1:])])


class Difference(Operator):
    """x -> x[1:] - x[:-1], applied `order` times, along a leading axis of length n."""

    n: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __init__(self, n: int, order: int = 1):
        self.order = require_count("Difference: order", order)
        self.n = require_count("Difference: n", n, self.order + 1)

    @property
    def _stencil(self) -> tuple[float, ...]:
        k = self.order
        return tuple((-1.0) ** (k - j) * math.comb(k, j) for j in range(k + 1))

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, (self.n,))
        return jnp.diff(x, self.order, axis=0)

    def adjoint(self, u: Array) -> Array:
        require_leading_shape(self, u, (self.n - self.order,))
        for _ in range(self.order):
            u = _difference_adjoint(u, 0)
        return u

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain((self.n,), output, 1)

    def exact_spectrum(self) -> Spectrum:
        largest, smallest = _difference_bounds(self.n, self.order)
        return closed_form(largest, 0.0, smallest, smallest)

    def diagonalization(self, like: Like) -> Diagonalization | None:
        return _cosine_form((self.n,), like) if self.order == 1 else None

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Taps(tuple(indices + j for j in range(self.order + 1)), self._stencil, self.n)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return jnp.full(self.n - self.order, sum(c * c for c in self._stencil), precision(like))

    @property
    def widths(self) -> Widths:
        return Widths(self.order + 1, self.order + 1)

    def entries(self, like: Like) -> Entries:
        rows = np.arange(self.n - self.order)
        taps = (Entries.of(c, rows, rows + j) for j, c in enumerate(self._stencil))
        return summed(taps).along_leading_axis(like.shape[1:])

    @property
    def matrix_kind(self) -> Kind:
        return "differences" if self.order == 1 else "sparse"


@functools.cache
def _difference_bounds(n: int, order: int) -> tuple[float, float]:
    """Bounds on the largest and smallest eigenvalue of DD'."""
    lengths = range(n - order + 1, n + 1)
    largest = math.prod(_path_eigenvalue(m, m - 1) for m in lengths)
    smallest = math.prod(_path_eigenvalue(m, 1) for m in lengths)
    if order == 1 or n >= _LONG:
        return largest, smallest
    values = np.linalg.svdvals(np.diff(np.eye(n), order, axis=0))
    rounding = n * np.finfo(float).eps * values[0]
    return float(values[0] ** 2), max(smallest, float(max(values[-1] - rounding, 0) ** 2))


class Gradient(Operator):
    """x -> a tuple with the forward differences along each axis, zero in the last place.

    x may have further axes after `shape`, such as colors.
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: int | tuple[int, ...]):
        self.shape = as_shape("Gradient: shape", shape)

    def __call__(self, x: Array) -> tuple[Array, ...]:
        require_leading_shape(self, x, self.shape)
        return tuple(_forward(x, axis) for axis in range(len(self.shape)))

    def adjoint(self, u: tuple[Array, ...]) -> Array:
        _require_field(self, u, len(self.shape))
        return functools.reduce(jnp.add, map(_forward_adjoint, u, itertools.count()))

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain(self.shape, output, len(self.shape))

    def exact_spectrum(self) -> Spectrum:
        largest = sum(_path_eigenvalue(n, n - 1) for n in self.shape)
        positive = min(largest, _path_eigenvalue(max(self.shape), 1))
        return closed_form(largest, 0.0, 0.0, positive)

    def diagonalization(self, like: Like) -> Diagonalization:
        return _cosine_form(self.shape, like)

    @property
    def widths(self) -> Widths:
        return Widths(2, 2 * len(self.shape))

    def entries(self, like: Like) -> Entries:
        targets = enumerate(positions(self.image(like)))
        return summed(_forward_entries(positions(like), rows, axis) for axis, rows in targets)

    @property
    def matrix_kind(self) -> Kind:
        return "differences"


class SymmetrizedGradient(Operator):
    """w -> (Dw + Dw')/2 for a tuple w shaped like the output of `Gradient(shape)`.

    The result is a tuple: first each D_i w_i, then (D_i w_j + D_j w_i)/sqrt(2) for i < j, so that
    its 2-norm at a point is the Frobenius norm. D_i is the backward difference that is minus the
    adjoint of the forward one, as in total generalized variation (Bredies, Kunisch and Pock, 2010).
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: int | tuple[int, ...]):
        self.shape = as_shape("SymmetrizedGradient: shape", shape)

    @property
    def _terms(self) -> list[list[tuple[float, int, int]]]:
        """For each output, the (factor, axis, component) of the adjoint differences it sums."""
        axes, factor = range(len(self.shape)), -math.sqrt(0.5)
        mixed = [[(factor, i, j), (factor, j, i)] for i, j in itertools.combinations(axes, 2)]
        return [[(-1.0, i, i)] for i in axes] + mixed

    def __call__(self, x: tuple[Array, ...]) -> tuple[Array, ...]:
        _require_field(self, x, len(self.shape))
        return tuple(
            functools.reduce(jnp.add, [c * _forward_adjoint(x[j], i) for c, i, j in terms])
            for terms in self._terms
        )

    def adjoint(self, u: tuple[Array, ...]) -> tuple[Array, ...]:
        _require_field(self, u, len(self._terms))
        parts: list[list[Array]] = [[] for _ in self.shape]
        for part, terms in zip(u, self._terms, strict=True):
            for c, i, j in terms:
                parts[j].append(c * _forward(part, i))
        return tuple(functools.reduce(jnp.add, terms) for terms in parts)

    def domain(self, output: Like | None = None) -> Like:
        return (leading_domain(self.shape, output, len(self.shape)),) * len(self.shape)

    @property
    def widths(self) -> Widths:
        return Widths(4, 2 * len(self.shape))

    def entries(self, like: Like) -> Entries:
        sources, targets = positions(like), positions(self.image(like))
        return summed(
            _forward_entries(rows, sources[j], i).adjoint().scaled(c)
            for rows, terms in zip(targets, self._terms, strict=True)
            for c, i, j in terms
        )


def _require_field(owner: Gradient | SymmetrizedGradient, field: Any, count: int) -> None:
    require_parts(owner, field, count)
    require_leading_shape(owner, field[0], owner.shape)
    for part in field[1:]:
        require_shapes(owner, part, field[0])
