"""A sparse factor that the host makes when it is first asked to solve.

Only the derivative of a solve on the host uses it. JAX holds the entries, and not the factor, whose
size it cannot know.
"""

import hashlib
import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import tree
from ..._core.flat import flat
from ..._core.sizes import full
from ..._core.types import Vector
from ...operators import Entries
from .._sparse import QuasiDefinite
from ._part import Part


class _Listed(NamedTuple):
    """K, and D: its diagonal, or else its entries, with ones for that diagonal."""

    operator: Entries
    weights: Array
    hessian: Entries | None


class HostFactor(NamedTuple):
    """`diagonal` is added to the parts, and `sizes` are about the diagonal of the sum."""

    parts: list[_Listed]
    diagonal: Float[Array, " d"]
    sizes: Float[Array, " d"]

    @classmethod
    def of(
        cls, parts: Sequence[Part], diagonal: Vector, damping: Vector
    ) -> tuple["HostFactor", Float[Array, " d"]]:
        """The factor of the parts plus a diagonal, and the whole diagonal: at least `damping`."""
        entries = jnp.maximum(flat(diagonal), flat(damping))
        sizes = sum((abs(flat(part.diagonal())) for part in parts), entries)
        return cls(jax.tree.map(jnp.asarray, list(map(_listed, parts))), entries, sizes), sizes

    def solve(self, b: Vector) -> Vector:
        entries, unflatten = ravel_pytree(b)
        like = jax.ShapeDtypeStruct(entries.shape, entries.dtype)
        return unflatten(jax.pure_callback(_solve, like, self, entries, vmap_method="sequential"))


def _listed(part: Part) -> _Listed:
    K, like = part.coupling.operator, part.coupling.space.like
    if not callable(part.weights):
        return _Listed(K.entries(like), flat(full(part.weights, K.image(like))), None)
    assert part.hessian is not None
    ones = jnp.ones(tree.size(K.image(like)), jnp.int8)
    return _Listed(K.entries(like), ones, part.hessian.entries(K.image(like)))


_LOCK = threading.Lock()
_LATEST: dict[bytes, QuasiDefinite] = {}


def _solve(factor: HostFactor, b: Array) -> np.ndarray:
    factor, digest = jax.tree.map(np.ascontiguousarray, factor), hashlib.sha1(usedforsecurity=False)
    for leaf in jax.tree.leaves(factor):
        digest.update(leaf)
    with _LOCK, np.errstate(all="ignore"):
        if (key := digest.digest()) not in _LATEST:
            _LATEST.clear()
            _LATEST[key] = _factorized(factor)
        system = _LATEST[key]
        padded = np.pad(np.asarray(b, float), (0, len(system.units) - len(b)))
        return system.shifted_solve(padded)[: len(b)].astype(b.dtype)


def _factorized(factor: HostFactor) -> QuasiDefinite:
    n = len(factor.diagonal)
    P = scipy.sparse.csr_array((n, n))
    rows = [P[:0]]
    for operator, weights, hessian in factor.parts:
        L = operator.to_scipy((len(weights), n))
        if hessian is None:
            roots = scipy.sparse.diags_array(np.sqrt(abs(np.asarray(weights, float))))
            rows.append((roots @ L)[weights > 0])
        else:
            P = P + L.T @ hessian.to_scipy((len(weights),) * 2) @ L
    K = scipy.sparse.vstack(rows, "csr")
    system, ones = QuasiDefinite(P, K), np.ones(K.shape[0])
    system.factorize(np.concatenate([factor.diagonal, ones]), np.concatenate([factor.sizes, ones]))
    return system
