"""CVXPY's standard form as a `Problem`: x'Px / 2 + q.x, subject to Ax + b in a product of cones."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from .. import functions as fn, operators as op
from ..operators import Dense, Entries, Sparse
from ..problem import Problem

# From this share of nonzeros on, a dense product is the faster one.
_DENSE_SHARE = 0.25


class ConeFormat(ConicSolver):
    """What CVXPY is told of the form that `Cones` reads."""

    SUPPORTED_CONSTRAINTS: Any = (Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D)
    EXP_CONE_ORDER: Any = (0, 1, 2)
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True

    def name(self) -> str:
        return "RANDPROX_JAX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def by_constraint(self, duals: np.ndarray, inverse_data: Any) -> dict[int, Any]:
        """The multipliers of all rows, split by the constraints that they belong to."""
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return get_dual_values(duals, extract_dual_value, constraints)


class _Term(NamedTuple):
    """Like cones, as one function of the array scales * (Ax + b)[rows]."""

    cone: fn.Function | None
    rows: np.ndarray
    scales: np.ndarray


class Cones:
    """The rows of a cone program, gathered into one term for each kind and size of cone."""

    def __init__(self, dims: Any):
        self._equations = dims.zero
        self._terms = [term for term in _terms(dims) if term.rows.size]
        self.height = max((term.rows.max() + 1 for term in self._terms), default=0)

    def problem(
        self, P: Entries | None, q: Any, A: Entries, b: Any, g: fn.Function | None = None
    ) -> Problem:
        """The places of the entries must be known, and their values may be traced."""
        h, K = list[fn.Function](), []
        for term in self._terms:
            shift = -term.scales.astype(b.dtype) * b[term.rows]
            if term.cone is None:
                h.append(
                    fn.Box(shift, _numbers(b).where(term.rows < self._equations, shift, np.inf))
                )
            else:
                h.append(fn.Translated(term.cone, shift))
            K.append(self._operator(term, A, len(q)))
        if len(h) == 1:
            return Problem(_cost(P, q), g, h[0], K[0])
        return Problem(_cost(P, q), g, tuple(h), tuple(K))

    def _operator(self, term: _Term, A: Entries, width: int) -> op.Operator:
        count, rows = len(A.rows), term.rows.ravel()
        by_row = scipy.sparse.csr_array(
            (np.ones(count), (A.rows, np.arange(count))), (self.height, count)
        )
        places, sources = by_row[rows].tocoo().coords
        values = term.scales.ravel()[places].astype(A.values.dtype) * A.values[sources]
        matrix = _matrix(Entries(values, places, A.columns[sources]), (len(rows), width))
        return matrix if term.rows.ndim == 1 else op.Reshape(len(rows), term.rows.shape) @ matrix

    def duals(self, u: Any, dtype: Any) -> Any:
        """CVXPY's multipliers, which lie in the dual cones, from those of the terms."""
        y, parts = jnp.zeros(self.height, dtype), u if isinstance(u, tuple) else (u,)
        for term, part in zip(self._terms, parts, strict=False):
            y = y.at[term.rows].subtract(term.scales.astype(dtype) * part)
        return y


def _terms(dims: Any) -> Iterator[_Term]:
    """Rows come in this order: equations, inequalities, and the cones of each kind."""
    end = 0

    def take(count: int) -> np.ndarray:
        nonlocal end
        end += count
        return np.arange(end - count, end)

    def plain(cone: fn.Function | None, rows: Any) -> _Term:
        return _Term(cone, np.asarray(rows), np.ones(np.shape(rows)))

    linear = take(dims.zero + dims.nonneg)
    vectors, matrices = collections.defaultdict(list), collections.defaultdict(list)
    for size in dims.soc:
        vectors[size].append(take(size))
    for size in dims.psd:
        # The upper triangle comes by columns, which is the lower one by rows.
        rows, lower = np.zeros((size, size), int), np.tril_indices(size)
        rows[lower] = rows.T[lower] = take(math.comb(size + 1, 2))
        matrices[size].append(rows)
    # A cone with one entry is an inequality.
    yield plain(
        None, np.concatenate([linear, *vectors.pop(1, []), *map(np.ravel, matrices.pop(1, []))])
    )
    for own in vectors.values():
        yield plain(fn.SecondOrderCone(), own)
    for size, own in matrices.items():
        scales = np.where(np.eye(size), 1, math.sqrt(0.5))
        if len(own) == 1:
            yield _Term(fn.PSDCone(), own[0], scales)
        else:
            yield _Term(fn.SumAlongAxis(fn.PSDCone()), np.array(own), np.array([scales] * len(own)))
    yield plain(fn.ExponentialCone(), take(3 * dims.exp).reshape(-1, 3))
    if dims.p3d:
        yield plain(fn.PowerCone(dims.p3d), take(3 * len(dims.p3d)).reshape(-1, 3))


def _cost(P: Entries | None, q: Any) -> fn.Function:
    if P is None or not len(P.rows):
        return fn.Linear(q)
    if np.array_equal(P.rows, P.columns):
        return fn.SquaredNorm(scattered(P.values, (P.rows,), q.shape)) + fn.Linear(q)
    return fn.Quadratic(_matrix(P, (len(q), len(q))), q)


def _matrix(entries: Entries, shape: tuple[int, int]) -> op.Operator:
    values, *places = entries
    if len(values) >= _DENSE_SHARE * math.prod(shape):
        return Dense(scattered(values, tuple(places), shape))
    if not len(values):
        entries = Entries(jnp.zeros(1, values.dtype), np.zeros(1, int), np.zeros(1, int))
    return Sparse.from_entries(entries, shape)


def scattered(values: Any, places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Any:
    """An array with the values at these distinct places."""
    sources = np.full(shape, len(values))
    sources[places] = np.arange(len(values))
    return _numbers(values).pad(values, (0, 1))[sources]


def _numbers(values: Any) -> Any:
    """NumPy for values that are known now, since it compiles nothing."""
    return np if isinstance(values, np.ndarray) else jnp
