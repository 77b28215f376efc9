"""Dual coordinate ascent for a classifier with a ridge (Hsieh et al., 2008).

    u_i+ = prox_{tau_i h_i*}(u_i + tau_i K_i x),     x+ = x - Q^-1 K_i' (u_i+ - u_i)

With tau_i = 1 / (K_i Q^-1 K_i') that maximizes the dual exactly along u_i. A step makes as many of
these updates as there are rows. It visits the rows in random order, and mostly only those whose
multipliers still move. An entry of x without a ridge, such as an intercept, gets one around a
center, which follows it after each step: the method of multipliers for its entry of K'u.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core import dtypes, tree
from ..._core.derivatives import constant
from ..._core.draws import Draw
from ..._core.orders import draw_seed, shuffled_cycles
from ..._core.sizes import filled, typical
from ..._core.types import Index, Indices, Numbers
from ..._core.xla.kernels import as_one_kernel
from ..._core.xla.staging import staged
from ..._core.xla.tables import Table, entry, take_rows
from ...operators import Dense, Operator, Sparse, squared_column_norms
from ...problem import Problem, hessian_at
from .._base import Stepper

Rows = Float[Array, " rows"]
Entries = Float[Array, " d"]

# What an entry without a ridge adds to a typical row's 1 / tau, as a share of it.
_FREE_SHARE = 0.05


class AscentState(eqx.Module):
    """x is the best point for u and the center. A row's gain is its last change^2 / tau."""

    x: Entries
    u: Rows
    center: Entries
    gains: Rows
    time: Index


class DualAscent(Stepper):
    """Rows are read in the variable x / unit, in which Q is the identity.

    Attributes:
        proximal: the ridge around the center, where there is no other.
        unit: (Q + proximal)^(-1/2).
        values: the nonzeros of a sparse K, times `unit`.
    """

    problem: Problem
    gamma: Entries
    tau: Rows
    proximal: Entries
    unit: Entries
    values: Float[Array, " nonzeros"] | None

    method_name = "dual coordinate ascent"

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> AscentState:
        center, u = self.problem.start(x0, u0)
        v = jnp.zeros_like(center) if u0 is None else self.problem.K.adjoint(u)
        return AscentState(self._minimizer(v, center), u, center, jnp.zeros_like(u), jnp.int32(0))

    def resume(self, state: AscentState) -> AscentState:
        return self.init(state.x, state.u)

    def refresh(self, state: AscentState) -> AscentState:
        x = self._minimizer(self.problem.K.adjoint(state.u), state.center)
        return eqx.tree_at(lambda state: state.x, state, x)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return draw_seed(key)

    def apply(self, state: AscentState, draw: Draw) -> AscentState:
        is_due = _rows_due(state)
        (due,) = jnp.nonzero(is_due, size=len(is_due))
        order = due.astype(jnp.int32)[shuffled_cycles(draw, jnp.sum(is_due), len(is_due))]
        x = state.x + self.proximal * self.unit**2 * (state.x - state.center)
        y, u = self._sweep(order, x / self.unit, state.u)
        change = constant(u - state.u) * jnp.mean(is_due, dtype=u.dtype)
        gains = jnp.where(is_due, change**2 / self.tau, state.gains)
        return AscentState(y * self.unit, u, state.x, gains, state.time + 1)

    def _minimizer(self, v: Entries, center: Entries) -> Entries:
        slope = self.problem.f.grad(jnp.zeros_like(v))
        return (self.proximal * center - slope - v) * self.unit**2

    def _sweep(self, order: Indices, y: Entries, u: Rows) -> tuple[Entries, Rows]:
        conjugate, like = self.problem.h.conjugate(), self.problem.dual_like

        def update(t: Index, carry: tuple[Entries, Table]) -> tuple[Entries, Table]:
            y, u, at = carry[0], carry[1].settled(), entry(order, t)[None]
            row, old, tau = self._row(at), take_rows(u, at), take_rows(self.tau, at)
            new = conjugate.rows(at, like).prox(old + tau * row(y), tau)
            return row.add_adjoint(y, old - new), Table.pending(u, at, new)

        y, table = as_one_kernel(
            lambda carry: lax.fori_loop(0, len(order), update, carry), (y, Table.of(u, 1))
        )
        return y, table.settled()

    def _row(self, at: Indices) -> Operator:
        K = self.problem.K
        if isinstance(K, Dense):
            return Dense(take_rows(K.matrix, at) * self.unit[None])
        assert isinstance(K, Sparse)
        assert self.values is not None
        return K.with_values(self.values).rows(at, self.problem.like)


def _rows_due(state: AscentState) -> Bool[Array, " rows"]:
    """In turn: all rows, those that move, those that gain more than the mean, those that move.

    The third turn serves near-copies of a row with opposite labels, which drift for very long.
    """
    turn, gains = state.time % 4, state.gains
    mean = jnp.sum(gains) / jnp.count_nonzero(gains).astype(gains.dtype)
    is_due = gains > jnp.where(turn == 2, mean, 0)
    return is_due | (turn == 0) | ~jnp.any(is_due)


@staged
def dual_ascent(problem: Problem) -> DualAscent:
    """The method on an entrywise quadratic f and a separable h of a matrix, with no g."""
    K, zero = problem.K, tree.zeros(problem.like)
    ridge = hessian_at(problem.f, zero)(jnp.ones_like(zero))
    assert isinstance(K, Dense | Sparse)
    is_free, columns = ridge == 0, filled(squared_column_norms(constant(K)))
    loads = _weighted_row_norms(K, jnp.where(is_free, 0, 1 / jnp.where(is_free, 1, ridge)))
    allowed = _FREE_SHARE * typical(filled(loads)) * len(loads) / jnp.maximum(jnp.sum(is_free), 1)
    proximal = constant(jnp.where(is_free, columns / allowed, 0))
    unit = lax.rsqrt(ridge + proximal)
    loads = _weighted_row_norms(K, unit**2)
    tau = 1 / (loads + dtypes.epsilon(loads) * typical(filled(loads)))
    values = K.values * unit[K.column_indices] if isinstance(K, Sparse) else None
    return DualAscent(problem, constant(unit**2), constant(tau), proximal, unit, values)


def _weighted_row_norms(K: Dense | Sparse, weights: Entries) -> Rows:
    """The diagonal of K diag(weights) K'."""
    if isinstance(K, Dense):
        return jnp.sum(K.matrix**2 * weights[None], axis=1)
    return K.with_values(K.values**2)(weights)
