"""Choosing and checking the steps: gamma_i (beta_i + R_i) < 1 for every block."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.ops import segment_min, segment_sum
from jaxtyping import Array

from ..._core.checks import Requirement
from ..._core.numerics import safe_divide
from ..._core.types import Constant
from .._partition import Partition
from ._coupling import Coupling
from ._flat import Flat, read
from ._pieces import Piece
from ._smooth import Curvatures, Term

# The share of its bound that a default step takes.
_MARGIN = 0.95


class Steps(NamedTuple):
    """gamma, a gamma for moving all coordinates at once, and the terms of h with their tau."""

    gamma: Flat
    safe_gamma: Flat
    couplings: tuple[Coupling, ...]
    bound: Flat


def curvatures(terms: Sequence[Term], zero: Flat) -> Curvatures:
    """Those of the sum of the terms."""
    found = [term.curvatures() for term in terms]
    return Curvatures(*(sum((own[k] for own in found), zero) for k in range(2)))


def block_smoothness(terms: Sequence[Term], partition: Partition | None, diagonal: Flat) -> Flat:
    """beta_i at each coordinate of block i, given the smoothness along single coordinates."""
    if partition is None or partition.largest == 1 or not terms:
        return diagonal
    parts = [term.block_curvature(partition.labels) for term in terms]
    return _norm_of_sum(parts, partition, diagonal)


def total_load(
    couplings: Sequence[Coupling],
    partition: Partition | None,
    zero: Flat,
    factor: Callable[[Array], Array] = lambda pi: 2 - pi,
) -> Flat:
    """R_i = |sum over j of (2 - pi_ji) m_j tau_j K_ji' K_ji|, at each coordinate of block i."""
    parts = [(c.matrix, c.leaders, c.weights(factor)) for c in couplings]
    if partition is None or partition.largest == 1 or not couplings:
        return sum((K.column_sums(weights * K.values**2) for K, _, weights in parts), zero)
    grams = [K.block_gram(jnp.asarray(leaders), weights) for K, leaders, weights in parts]
    return _norm_of_sum(grams, partition, zero)


def _norm_of_sum(parts: Sequence[Callable[[Flat], Flat]], partition: Partition, like: Flat) -> Flat:
    def apply(x: Flat) -> Flat:
        return sum((part(x) for part in parts), jnp.zeros_like(x))

    return partition.norms(apply, like.dtype)[partition.labels]


def choose_steps(
    smooth: Curvatures,
    beta: Flat,
    partition: Partition | None,
    modulus: Constant,
    pieces: Sequence[Piece],
    couplings: Sequence[Coupling],
    gamma: Flat | None,
    tau: Flat | None,
) -> Steps:
    """The given steps, with defaults for those that are absent. g has this strong convexity."""
    zero = jnp.zeros_like(beta)
    if tau is None:
        taus = _balanced(couplings, smooth.alone + modulus)
    else:
        taus = [coupling.conjugate.part(tau) for coupling in couplings]
    load = total_load(_with_tau(couplings, taus), partition, zero)
    if tau is None and gamma is not None:
        # The longest tau that this gamma leaves room for. If there is none, the check says so.
        room = _MARGIN * jnp.min(safe_divide(1 / gamma - beta, load, jnp.inf))
        room = jnp.where((room > 0) & (room < jnp.inf), room, 1)
        taus, load = [room * own for own in taus], room * load
    if gamma is None:
        longest = _MARGIN * _reciprocal(beta + load)
        gamma = jnp.concatenate([p.pooled(p.part(longest), segment_min) for p in pieces])
    safe_gamma = _reciprocal(smooth.together + load)
    return Steps(gamma, safe_gamma, _with_tau(couplings, taus), beta + load)


def long_steps(gamma: Flat, bound: Flat) -> Requirement:
    """The condition of Theorems 1 and 2."""
    message = (
        "gamma must be below 1 / (beta_i + R_i) = {} at every block i, got {}. Lower gamma "
        "or tau, leave them out, or pass check_steps=False."
    )
    return Requirement(gamma * bound < 1, message, safe_divide(1, bound, jnp.inf), gamma)


def shared_steps(name: str, term: str, piece: Piece, steps: Flat) -> Requirement:
    """The condition under which a piece has its prox."""
    message = (
        f"{name} must be the same within each group of {term}, and within any part of {term} that "
        "has no weighted prox, got {} beside {}"
    )
    least = piece.pooled(steps, segment_min)
    return Requirement(steps == least, message, steps, least)


def _with_tau(couplings: Sequence[Coupling], taus: Sequence[Flat]) -> tuple[Coupling, ...]:
    pairs = zip(couplings, taus, strict=True)
    return tuple(eqx.tree_at(lambda c: c.tau, coupling, tau) for coupling, tau in pairs)


def _reciprocal(bound: Flat) -> Flat:
    """1 / bound. A coordinate that nothing bounds takes the longest step of the others."""
    steps = safe_divide(1, bound)
    longest = jnp.max(steps)
    return jnp.where(bound == 0, jnp.where(longest > 0, longest, 1), steps)


def _balanced(couplings: Sequence[Coupling], curvature: Flat) -> list[Flat]:
    """Each tau, such that R_i is about the curvature along x_i, whatever the scale of each row.

    Every coordinate divides its curvature evenly among the rows that it meets. In a block, the
    matrices whose norms are R_i and beta_i then have about the same trace.
    """
    zero = jnp.zeros_like(curvature)
    matrices = [coupling.matrix for coupling in couplings]
    meetings = sum((K.column_sums((K.values != 0).astype(zero.dtype)) for K in matrices), zero)
    sizes = sum((K.column_sums(jnp.abs(K.values)) for K in matrices), zero)
    # A flat coordinate borrows the others' curvature. If all are flat, gamma and tau are alike.
    mean = safe_divide(jnp.sum(curvature), jnp.sum(curvature > 0).astype(zero.dtype))
    portion = safe_divide(
        jnp.where(curvature > 0, curvature, jnp.where(mean > 0, mean, sizes)), meetings
    )

    def balance(coupling: Coupling) -> Flat:
        K, pooled = coupling.matrix, coupling.conjugate.pooled
        budget = K.row_sums(K.map(lambda e: jnp.where(e.value != 0, read(portion, e.column), 0)))
        cost = coupling.nonzeros * K.row_sums((2 - K.map(coupling.pi)) * K.values**2)
        overall = safe_divide(jnp.sum(budget), jnp.sum(cost), 1)
        return safe_divide(pooled(budget, segment_sum), pooled(cost, segment_sum), overall)

    return [balance(coupling) for coupling in couplings]
