"""Where the Newton system of a problem has its nonzeros, and how that lets it be factorized."""

import itertools
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, Int

from .._core import tree
from .._core.checks import is_concrete
from .._core.devices import is_spread
from .._core.sizes import count_numbers
from ..functions import Function
from ..operators import Entries, Identity, Operator, Sparse
from ._blocks import listed_terms
from ._problem import Problem
from ._spaces import by_types
from ._structure import Structure

# Up to this many unknowns a dense factor costs as little.
_FEW_UNKNOWNS = 128
# A band is at most so wide, and this share of the matrix; and it holds at most so many entries.
_WIDEST, _WIDEST_SHARE, _MOST_ENTRIES = 128, 1 / 6, 1 << 27
# So many dense rows, and so many dense columns, can be a border.
MOST_DENSE = 8
# Narrower bands are factorized column by column on a CPU. An accelerator wants few, large steps.
_NARROW, _ACCELERATOR_BLOCK = 8, 64
_SAMPLES, _MANY_ENTRIES = 64, 1 << 17


class Band(eqx.Module):
    """An order of the unknowns in which the matrix is banded, but for a border.

    Attributes:
        order: the unknown at each place; None for their own order.
        width: how far from the diagonal the band reaches.
        block: the size of the blocks that are factorized in turn; 1 for single columns.
        columns: how many of the last unknowns are coupled with many others.
        rows: how many rows of the operators have more than `longest` entries, and are left out.
    """

    order: Int[Array, " d"] | None
    width: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)


class Scattered(eqx.Module):
    """Any other pattern of nonzeros. Its factor is made on the host."""


Layout: TypeAlias = Band | Scattered | None


def with_band(problem: Problem, is_on_cpu: bool) -> Problem:
    """The problem, which knows its `Band` if it has one and its patterns are not traced."""
    if problem.layout is not None or tree.size(problem.like) <= _FEW_UNKNOWNS:
        return problem
    band = _band(problem, is_on_cpu) if _can_list(problem) else None
    return problem if band is None else problem.with_layout(band)


def with_band_of_short_signal(problem: Problem) -> Problem:
    """`with_band` on a CPU for the local problems that it passes over, if they are small.

    A batch of them shares each step along the band, where dense factors are made one by one.
    """
    is_short = problem.layout is None and tree.size(problem.like) <= _FEW_UNKNOWNS
    can_list = is_short and by_types(_has_entries, problem) and not is_spread(problem)
    band = _band(problem, is_on_cpu=True) if can_list else None
    return problem if band is None else problem.with_layout(band)


def with_host_factor(problem: Problem) -> Problem:
    """The problem, marked as `Scattered` if its terms can list their nonzeros."""
    return problem.with_layout(Scattered()) if _can_list(problem) else problem


def is_sparse(K: Operator | None) -> bool:
    """Whether it is an operator with few entries in a row, and more than a diagonal."""
    return K is not None and K.matrix_kind in ("sparse", "differences")


def _coupled(problem: Problem) -> list[tuple[Function, Operator]]:
    """The terms that reach beyond the diagonal, as the augmented Lagrangian splits the problem."""
    pairs = [*listed_terms(problem), (problem.g, Identity()), *problem.f.as_summands(problem.like)]
    return [
        (phi, K)
        for phi, K in pairs
        if not (phi.is_affine or (phi.is_separable and K.matrix_kind in ("identity", "diagonal")))
    ]


def _can_list(problem: Problem) -> bool:
    return by_types(_lists_nonzeros, problem) and not is_spread(problem)


def _lists_nonzeros(problem: Problem) -> bool:
    return not Structure(problem).is_local and _has_entries(problem)


def _has_entries(problem: Problem) -> bool:
    def lists(phi: Function, K: Operator) -> bool:
        hessian = phi.constant_hessian
        return K.has_entries and (phi.is_separable if hessian is None else hessian.has_entries)

    structure, coupled = Structure(problem), _coupled(problem)
    operators = [(K, phi.constant_hessian) for phi, K in coupled]
    is_plain = all(lists(*pair) for pair in coupled)
    return is_plain and structure.is_real and any(map(is_sparse, itertools.chain(*operators)))


def _band(problem: Problem, is_on_cpu: bool) -> Band | None:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = tree.size(problem.like)
    widest = int(min(_WIDEST, _WIDEST_SHARE * n, _MOST_ENTRIES / n))
    if (factors := _patterns(problem, widest)) is None:
        return None
    left, right, rows = factors
    # The whole product is formed only if a sample of its rows is sparse.
    sample = left[:, :: max(1, n // _SAMPLES)].T @ right
    if np.sum(np.diff(sample.tocsr().indptr) > 2 * widest + 1) > MOST_DENSE:
        return None
    graph = (left.T @ right).tocsr()
    is_dense = np.diff(graph.indptr) > 2 * widest + 1
    core, border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    if len(border) > MOST_DENSE:
        return None
    graph = graph[core][:, core] if len(border) else graph
    places = graph.tocoo()

    def width_in(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.max(abs(place[places.row] - place[places.col]), initial=1))

    levels = reverse_cuthill_mckee(graph, True)
    best = min(np.arange(len(core)), levels, _centered(levels, places), key=width_in)
    if (width := width_in(best)) > widest:
        return None
    order = np.concatenate([core[best], border]).astype(np.int32)
    block = (1 if width <= _NARROW else width) if is_on_cpu else max(width, _ACCELERATOR_BLOCK)
    kept: Any = None if np.all(np.diff(order) == 1) else order
    return Band(kept, width, block, len(border), rows, widest)


def _centered(order: np.ndarray, graph: "scipy.sparse.coo_array") -> np.ndarray:
    """Each unknown moved midway between its furthest neighbors, which sorts within the levels."""
    place = np.argsort(order)
    first, last = place.copy(), place.copy()
    np.minimum.at(first, graph.row, place[graph.col])
    np.maximum.at(last, graph.row, place[graph.col])
    return order[np.argsort((first + last)[order], kind="stable")]


def _is_tangled(K: Operator, widest: int) -> bool:
    """Whether a few columns already meet too many others. This copies nothing of a large matrix."""
    if not isinstance(K, Sparse) or K.by_columns is None:
        return False
    pattern = K.row_indices, K.column_indices, K.row_starts, *K.by_columns
    if not is_concrete(pattern):
        return False
    rows, columns, row_starts, order, starts = map(np.asarray, pattern)

    def neighbors(column: int) -> int:
        own = rows[order[starts[column] : starts[column + 1]][:_SAMPLES]]
        spans = zip(row_starts[own], row_starts[own + 1], strict=True)
        met = [columns[first:last] for first, last in spans if last - first <= widest]
        return len(np.unique(np.concatenate(met))) if met else 0

    sample = range(0, K.shape[1], max(1, K.shape[1] // _SAMPLES))
    return sum(neighbors(column) > 2 * widest + 1 for column in sample) > MOST_DENSE


def _patterns(
    problem: Problem, longest: int
) -> tuple["scipy.sparse.csr_array", "scipy.sparse.csr_array", int] | None:
    """Two matrices L and R, for which L'R has the pattern; and the rows that they leave out."""
    like, n, coupled = problem.like, tree.size(problem.like), _coupled(problem)
    operators = [(K, phi.constant_hessian) for phi, K in coupled]
    if count_numbers(operators) > 2 * (longest + MOST_DENSE) * n:
        return None
    if count_numbers(operators) > _MANY_ENTRIES and any(
        _is_tangled(K, longest) for K, _ in operators
    ):
        return None
    found: list[list[Entries]] = []

    def listed() -> None:
        for K, hessian in operators:
            own = K.entries(like), hessian and hessian.entries(K.image(like))
            found.append([part._replace(values=None) for part in own if part])  # type: ignore[arg-type]

    # Traced, so that no value is computed. Indices that are known stay so.
    jax.eval_shape(listed)
    if not is_concrete(found):
        return None
    heights = [tree.size(K.image(like)) for K, _ in operators]
    are_long = [
        (np.bincount(own[0].rows.clip(max=height), minlength=height)[:height] > longest)
        & (len(own) == 1)
        for own, height in zip(found, heights, strict=True)
    ]
    if (rows := sum(int(np.sum(own)) for own in are_long)) > MOST_DENSE:
        return None
    lefts, rights = [], []
    for (entries, *hessian), is_long in zip(found, are_long, strict=True):
        height = len(is_long)
        lefts.append(_pattern(entries, (height, n))[~is_long])
        rights.append(_pattern(hessian[0], (height, height)) @ lefts[-1] if hessian else lefts[-1])
    return scipy.sparse.vstack(lefts, "csr"), scipy.sparse.vstack(rights, "csr"), rows


def _pattern(entries: Entries, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    return entries._replace(values=np.ones(len(entries.rows))).to_scipy(shape)  # type: ignore[arg-type]
