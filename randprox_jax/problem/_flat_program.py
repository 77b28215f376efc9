"""A piecewise linear-quadratic problem as SciPy matrices and NumPy vectors in float64."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core import tree
from .._core.flat import flat
from .._core.types import Scalar, Vector
from .._core.xla.staging import unoptimized
from ..operators import Entries
from ._blocks import split_dual
from ._problem import Problem
from ._structure import Structure, Term, multiplier

HostVector: TypeAlias = Any
"""A NumPy vector."""


@dataclasses.dataclass(frozen=True)
class FlatProgram:
    """x'Px / 2 + q.x + constant, plus pieces of the entries of Kx.

    Attributes:
        K: the operators of the terms that have pieces, one below the other.
        pieces: the lower and upper bound, the center and the curvature of each.
        rows: the row of K that each piece reads.
        is_of_g: for each row, whether its term is part of g.
    """

    P: "scipy.sparse.csr_array"
    q: HostVector
    constant: float
    K: "scipy.sparse.csr_array"
    pieces: Float[np.ndarray, "4 pieces"]
    rows: HostVector
    is_of_g: HostVector

    @classmethod
    def of(cls, problem: Problem) -> "FlatProgram | None":
        """None unless every term lists its entries, and is a quadratic or has pieces."""
        if (terms := jax.device_get(_written_out(problem))) is None:
            return None
        n = tree.size(problem.like)
        P, q, constant = scipy.sparse.csr_array((n, n)), np.zeros(n), 0.0
        matrices, pieces, rows, is_of_g = [P[:0]], [np.zeros((4, 0))], [np.zeros(0, int)], [q[:0]]
        for term in terms:
            height = term.height
            L = scipy.sparse.eye_array(n, format="csr")
            if term.operator is not None:
                L = term.operator.to_scipy((height, n))
            if term.pieces is None:
                q, constant = q + L.T @ term.slope, constant + float(term.value)
                if term.hessian is not None:
                    H = term.hessian.to_scipy((height, height))
                    P = P + (H if term.operator is None else L.T @ H @ L)
                continue
            pieces += term.pieces
            rows += [sum(map(len, is_of_g)) + np.arange(height)] * len(term.pieces)
            matrices.append(L)
            is_of_g.append(np.full(height, term.is_of_g))
        K = scipy.sparse.vstack(matrices, format="csr")
        joined = np.concatenate(pieces, axis=1), np.concatenate(rows), np.concatenate(is_of_g) > 0
        return cls(P.tocsr(), q, constant, K, *joined)


class _Written(NamedTuple):
    """A term: its operator unless that is the identity, and its pieces or its Taylor series."""

    height: int
    is_of_g: bool
    operator: Entries | None
    pieces: list[Array] | None = None
    value: Scalar | None = None
    slope: Array | None = None
    hessian: Entries | None = None


@unoptimized
def _written_out(problem: Problem) -> list[_Written] | None:
    def written(term: Term) -> _Written:
        phi, zero = term.function, tree.zeros(term.image)
        operator = None if term.acts_on_x else term.operator.entries(problem.like)
        known = tree.size(zero), term.place == "g", operator
        if _is_in_pieces(term):
            return _Written(*known, [jnp.stack(list(map(flat, own))) for own in term.pieces or ()])
        hessian = None if phi.constant_hessian is None else phi.constant_hessian.entries(term.image)
        return _Written(*known, None, phi(zero), flat(phi.grad(zero)), hessian)

    terms = Structure(problem).terms
    return list(map(written, terms)) if all(map(_is_flat, terms)) else None


def _is_flat(term: Term) -> bool:
    if (hessian := term.function.constant_hessian) is not None and not hessian.has_entries:
        return False
    return term.operator.has_entries and not (_is_in_pieces(term) and term.pieces is None)


def _is_in_pieces(term: Term) -> bool:
    return not term.function.is_affine and term.function.constant_hessian is None


@unoptimized
def flat_start(problem: Problem, x0: Vector | None, u0: Vector | None) -> tuple[Array, Array]:
    """x, and a multiplier for each row of the flat K: NaN where u does not tell it."""
    x, u = problem.start(x0, u0)
    given, slopes = dict(enumerate(split_dual(problem, u))), [flat(x)[:0]]
    terms = Structure(problem).terms
    for term in terms:
        if term.function.is_smooth and term.place in given:
            slope = term.inner.adjoint(term.function.grad(term.operator(x)))
            given[term.place] = tree.subtract(given[term.place], slope)
    for term in filter(_is_in_pieces, terms):
        if term.function.is_smooth:
            slopes.append(flat(term.function.grad(term.operator(x))))
        elif term.place in given and term.inner.matrix_kind == "identity":
            slopes.append(flat(given[term.place]))
        else:
            slopes.append(jnp.full(tree.size(term.image), jnp.nan, problem.dtype))
    return flat(x), jnp.concatenate(slopes)


def users_pair(problem: Problem, x: Array, multipliers: Array) -> tuple[Vector, Vector]:
    """(x, u), from a flat x and a multiplier for each row of the flat K."""
    x = ravel_pytree(tree.zeros(problem.like))[1](x.astype(problem.dtype))
    if problem.g.has_constraint:
        x = tree.conform(problem.g.prox(x, 0.0), x)
    terms, slopes = Structure(problem).terms, []
    for term in terms:
        if _is_in_pieces(term):
            own, multipliers = jnp.split(multipliers, [tree.size(term.image)])
            slopes.append(ravel_pytree(tree.zeros(term.image))[1](own.astype(problem.dtype)))
        else:
            slopes.append(term.function.grad(term.operator(x)))
    return x, multiplier(problem, terms, slopes)
