"""A flat program as a sparse interior-point step wants it: only rows that couple, each once.

Pieces whose bounds meet are linear terms, which removes free rows. Every other piece reads a
multiple of one row of K or of one entry of x. So bounds and fixed variables go to the diagonal of
the Newton system, an empty row goes nowhere, and rows that are multiples of each other are one.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from ...problem import FlatProgram, HostVector
from .._pieces import Pieces
from ._quasi_definite import EPSILON, QuasiDefinite, dot

_SWEEPS, _HUGE = 4, 1e12


class HostScales(NamedTuple):
    """A curvature for each entry of x, and a dual step for each row of K and for each piece."""

    curvature: HostVector
    rows: HostVector
    steps: HostVector


class Presolved(Pieces):
    """x'Px / 2 + q.x + offset, plus pieces of z = factors * (Kx, x)[sources]."""

    xp: ClassVar[Any] = np

    # Found once, where JAX would fold them.
    is_free: Any = None
    is_bounded: Any = None

    def __init__(self, flat: FlatProgram):
        self.flat = flat
        lower, upper, center, curvature = flat.pieces
        K, n = flat.K.copy(), len(flat.q)
        K.eliminate_zeros()
        K.sort_indices()
        is_linear = ~(lower < upper)
        self.K, sources, factors = _distinct_rows(K, flat.rows[~is_linear])
        sources, factors, height = sources[flat.rows], factors[flat.rows], self.K.shape[0]
        is_ridge = (lower == -np.inf) & (upper == np.inf) & (curvature > 0) & (sources >= height)
        self._ridges, self._kept = np.flatnonzero(is_ridge), np.flatnonzero(~is_linear & ~is_ridge)
        weights = np.where(is_ridge, 1 / curvature, 0)
        self._fixed = np.where(is_linear, lower, -weights * center)
        self.q = flat.q + K.T @ self._by_row(self._fixed)
        diagonal = np.bincount(sources, weights * factors**2, height + n)[height:]
        self.P = (flat.P + scipy.sparse.diags_array(diagonal.astype(float))).tocsr()
        costs = np.where(is_linear, center + curvature * self._fixed / 2, center / 2)
        self.offset = flat.constant - dot(self._fixed, costs)

        lower, upper, self.center, self.curvature = flat.pieces[:, self._kept]
        self.bounds: Any = np.stack([upper, lower])
        self.is_free, self.is_bounded = lower < upper, np.isfinite(self.bounds)
        self.sources, self.factors = sources[self._kept], factors[self._kept]
        self.is_of_g = flat.is_of_g[flat.rows[self._kept]] & (self.sources >= height)
        self.is_of_g &= self.factors != 0
        self._squared_factors = np.where(self.factors == 0, 1, self.factors**2)
        self.transposed, self.diagonal = self.K.T.tocsr(), self.P.diagonal()
        self.squares = _with_data(self.K, self.K.data**2)
        self.transposed_squares = _with_data(self.transposed, self.transposed.data**2)
        self.system = QuasiDefinite(self.P, self.K)
        self._latest: tuple[float, Any] = np.nan, None

    @functools.cached_property
    def columns(self) -> HostVector:
        """The squared sizes that the columns of K have when its rows are alike."""
        columns = np.ones(len(self.q))
        for _ in range(_SWEEPS):
            columns = filled(self.transposed_squares @ (1 / (self.squares @ (1 / columns))))
        return columns if self.K.shape[0] else filled(self.diagonal)

    @property
    def unit_steps(self) -> HostVector:
        """The steps of the pieces if the curvature were the `columns`."""
        return self._with_curvature(self.columns).steps

    def reach(self, steps: HostVector) -> float:
        """The typical energy of a center. Files write 1e20 or the like for a bound that is none."""
        energies = steps * self.center**2
        return typical(energies[abs(self.center) < _HUGE]) or typical(energies) or 1.0

    def image(self, x: HostVector) -> HostVector:
        """z."""
        return self.factors * np.concatenate([self.K @ x, x])[self.sources]

    def gathered(self, values: HostVector) -> tuple[HostVector, HostVector]:
        """The sum over the pieces of each row of K, and of each entry of x."""
        height = self.K.shape[0]
        sums = np.bincount(self.sources, values, height + len(self.q)).astype(float, copy=False)
        return sums[:height], sums[height:]

    def adjoint(self, duals: HostVector) -> HostVector:
        of_rows, of_entries = self.gathered(self.factors * duals)
        return self.transposed @ of_rows + of_entries

    def image_sizes(self, x: HostVector) -> HostVector:
        """The 2-norm of what each entry of the image sums."""
        squares = np.concatenate([self.squares @ x**2, x**2])
        return abs(self.factors) * np.sqrt(squares)[self.sources]

    def adjoint_sizes(self, duals: HostVector) -> HostVector:
        of_rows, of_entries = self.gathered((self.factors * duals) ** 2)
        return np.sqrt(self.transposed_squares @ of_rows + of_entries)

    def scales(self, balance: float) -> HostScales:
        """The scales where subgradients are this multiple of x, both measured by the `columns`."""
        if balance != self._latest[0]:
            self._latest = balance, self._with_curvature(self.diagonal + balance * self.columns)
        return self._latest[1]

    def _with_curvature(self, curvature: HostVector) -> HostScales:
        rows = 1 / (self.squares @ (1 / curvature))
        steps = np.concatenate([rows, curvature])[self.sources] / self._squared_factors
        return HostScales(curvature, rows, steps)

    def balance(self, x: HostVector, duals: HostVector) -> float:
        """That multiple at a point; 0 or `inf` if the point does not tell it."""
        slopes = (self.P @ x + self.q) ** 2 + self.adjoint_sizes(duals) ** 2
        return np.sqrt((slopes / self.columns).sum() / dot(self.columns, x**2))

    def multipliers(self, x: HostVector, duals: HostVector) -> HostVector:
        """The multiplier of each row of the flat program."""
        flat, pieces, ridges = self.flat, self._fixed.copy(), self._ridges
        pieces[self._kept] = duals
        center, curvature = flat.pieces[2:, ridges]
        pieces[ridges] = ((flat.K @ x)[flat.rows[ridges]] - center) / curvature
        return self._by_row(pieces)

    def duals(self, x: HostVector, multipliers: HostVector) -> HostVector:
        """Each piece takes what it can of its row's multiplier; that of g is what is left."""
        rows = self.flat.rows[self._kept]
        left = np.nan_to_num(multipliers - self.multipliers(x, np.zeros(len(rows))))
        duals = self._shared(np.where(self.is_of_g, 0, left[rows]), rows)
        gradient = np.concatenate([np.zeros(self.K.shape[0]), self.gradient(x, duals)])
        wanted = np.where(self.is_of_g, -gradient[self.sources] / self.factors, 0)
        return np.where(self.is_of_g, self._shared(wanted, self.sources), duals)

    def gradient(self, x: HostVector, duals: HostVector) -> HostVector:
        return self.P @ x + self.q + self.adjoint(duals)

    def _shared(self, wanted: HostVector, groups: HostVector) -> HostVector:
        """What the pieces of a group can take of what it wants, each in proportion."""
        able = self.clipped(wanted)
        total = np.bincount(groups, able)[groups]
        return self.clipped(np.where(abs(total) > abs(wanted), able * (wanted / total), able))

    def _by_row(self, values: HostVector) -> HostVector:
        return np.bincount(self.flat.rows, values, self.flat.K.shape[0]).astype(float, copy=False)


def filled(sizes: HostVector) -> HostVector:
    """The sizes, with a typical one in place of each zero."""
    is_known = sizes > 0
    return np.where(is_known, sizes, typical(sizes) or 1.0)


def typical(sizes: HostVector) -> float:
    """The median of the squared sizes that are more than rounding; 0 if there are none."""
    known = sizes[sizes > 1e4 * EPSILON**2 * np.max(sizes, initial=0)]
    return float(np.median(known)) if len(known) else 0.0


def _with_data(matrix: "scipy.sparse.csr_array", data: HostVector) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _distinct_rows(
    K: "scipy.sparse.csr_array", used: HostVector
) -> tuple["scipy.sparse.csr_array", HostVector, HostVector]:
    """A matrix A, with the `sources` and `factors` for which Kx = factors * (Ax, x)[sources]."""
    lengths, starts = np.diff(K.indptr), K.indptr[:-1]
    leading = np.where(lengths > 0, np.pad(K.data, (0, 1))[starts], 0)
    is_long = (lengths > 1) & (np.bincount(used, minlength=len(lengths)) > 0)
    long = np.flatnonzero(is_long)
    A = K[long]
    ratios = _with_data(A, A.data / np.repeat(leading[long], lengths[long]))
    # Rows that agree on a random vector to ten digits are then compared entry by entry.
    marks = ratios @ np.random.default_rng(0).uniform(1, 2, K.shape[1])
    keys = marks.view(np.int64) >> 16
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    own = np.arange(len(long))
    twins = firsts[groups]
    if len(later := np.flatnonzero(twins != own)):
        excess = abs(ratios[later] - ratios[twins[later]]) - 4 * EPSILON * abs(ratios[later])
        differs = excess.max(axis=1).toarray().ravel() > 0
        twins[later[differs]] = later[differs]
    is_first = twins == own
    sources = np.count_nonzero(is_first) + np.pad(K.indices, (0, 1))[starts].astype(np.intp)
    sources[long] = (np.cumsum(is_first) - 1)[twins]
    leading[long] /= leading[long[twins]]
    return (A if is_first.all() else A[is_first]), sources, leading
