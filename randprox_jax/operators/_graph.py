"""Differences along the edges of a graph."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._core.checks import Requirement, require_count
from .._core.dtypes import as_inexact, precision
from .._core.numerics import squared_magnitude
from .._core.shapes import describe
from .._core.types import Indices, Like
from .._core.xla.tables import take_rows
from ._base import Operator
from ._linalg._entries import Entries, Widths, array_module, summed
from ._shapes import as_indices, leading_domain, require_leading_shape, with_trailing_axes
from ._taps import Taps


class Incidence(Operator):
    """x -> weights[e] (x[j] - x[i]) for each edge e = (i, j) of a graph with n nodes."""

    edges: Int[Array, "edges 2"]
    weights: Inexact[Array, "*edges"]
    n: int = eqx.field(static=True)

    def __init__(self, edges: Any, n: int, weights: ArrayLike = 1.0):
        self.edges = as_indices("Incidence: edges", edges)
        self.n = require_count("Incidence: n", n)
        self.weights = as_inexact(weights)
        if self.edges.shape[1:] != (2,):
            raise ValueError(f"Incidence: edges must be pairs, got shape {self.edges.shape}")
        if getattr(self.weights, "shape", None) not in ((), self.edges.shape[:1]):
            raise ValueError(
                f"Incidence: weights must be a scalar or have shape ({len(self.edges)},), "
                f"got shape {describe(self.weights)}"
            )

    def requirements(self) -> Iterator[Requirement]:
        message = f"Incidence: the nodes in edges must lie between 0 and {self.n - 1}, got {{}}"
        yield Requirement((self.edges >= 0) & (self.edges < self.n), message, self.edges)

    def _taps(self, edges: Array, weights: Array) -> Taps:
        return Taps((edges[:, 0], edges[:, 1]), (-weights, weights), self.n)

    def __call__(self, x: Array) -> Array:
        require_leading_shape(self, x, (self.n,))
        # Subtracting first keeps the difference of close values exact.
        change = take_rows(x, self.edges[:, 1]) - take_rows(x, self.edges[:, 0])
        return with_trailing_axes(self.weights, x.ndim) * change

    def adjoint(self, u: Array) -> Array:
        require_leading_shape(self, u, self.edges.shape[:1])
        return self._taps(self.edges, self.weights).adjoint(u)

    def domain(self, output: Like | None = None) -> Like:
        return leading_domain((self.n,), output, 1)

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        weights = take_rows(self.weights, indices) if self.weights.ndim else self.weights
        return self._taps(take_rows(self.edges, indices), weights)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        is_loop = self.edges[:, 0] == self.edges[:, 1]
        return jnp.where(is_loop, 0, 2 * squared_magnitude(self.weights)).astype(precision(like))

    @property
    def widths(self) -> Widths:
        return Widths(row=2)

    def entries(self, like: Like) -> Entries:
        rows = np.arange(len(self.edges))
        tails, heads = array_module(self.edges).asarray(self.edges).T
        ends = [Entries.of(-self.weights, rows, tails), Entries.of(self.weights, rows, heads)]
        return summed(ends).along_leading_axis(like.shape[1:])
