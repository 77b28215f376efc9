"""What a solve returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.checks import is_concrete
from .._core.devices import is_at_hand
from .._core.types import Flag, Scalar, Step, Vector
from ._history import History
from ._result import Result
from ._stats import Stats


class Pair(eqx.Module):
    """The state of a solve on the host. Every method can go on from it."""

    x: Vector
    u: Vector | None


class Solution(eqx.Module):
    """The outcome of `solve`.

    Attributes:
        x: the point, which lies in the domain of g.
        u: the multiplier, with 0 in grad f(x) + dg(x) + K'u. None if the method keeps only K'u.
        objective: f(x) + g(x) + h(Kx), without the indicator terms of h.
        result: an array that compares with the members of `Result`.
        stats: the work done, and the residuals of (x, u).
        state: the stepper's last state, from which `solve(..., state=)` goes on.
        history: the checks of the solve, if asked for.
        method: a named solver as it was written; for `Auto`, the method that it chose.
        gamma: the primal step at the end: one number, or one for each entry of x.
        tau: the dual step at the end, likewise. Both are those of the test of optimality.
    """

    x: Vector
    u: Vector | None
    objective: Scalar
    result: Int[Array, ""]
    stats: Stats
    state: Any
    history: History | None
    method: str = eqx.field(static=True)
    gamma: Step
    tau: Step
    reason: str = eqx.field(static=True, default="")
    failure_note: str = eqx.field(static=True, default="")

    @property
    def success(self) -> Flag:
        """Whether the solve converged."""
        return self.result == Result.converged

    def __repr__(self) -> str:
        if not (eqx.is_array(self.result) and is_concrete((self.result, self.objective))):
            return eqx.tree_pformat(self)
        stats = self.stats
        rows = {
            "method": self.method,
            **({"why": self.reason} if self.reason else {}),
            "gamma": _span(self.gamma, ".3g"),
            "tau": _span(self.tau, ".3g"),
            "objective": _span(self.objective, ".8g"),
            "steps": _span(stats.steps, ",.0f"),
            "prox evaluations": _count(stats.prox_evaluations),
            "gradient evaluations": _count(stats.gradient_evaluations),
            "primal residual": _span(stats.primal_residual, ".2e"),
            "dual residual": _span(stats.dual_residual, ".2e"),
            "error estimate": _span(stats.error_estimate, ".2e"),
        }
        if stats.rounds is not None:
            rows["rounds"] = _span(stats.rounds, ",.0f")
            rows["numbers sent"] = _count(stats.numbers_sent)
            rows["numbers received"] = _count(stats.numbers_received)
        if self.failure_note and np.any(_entries(self.result) == Result.max_steps):
            rows["note"] = self.failure_note
        lines = (f"  {name:<22}{value}" for name, value in rows.items())
        return "\n".join([f"Solution: {_tally(self.result)}", *lines])


def _tally(results: Array) -> str:
    if jnp.ndim(results) == 0:
        return Result(int(results)).name
    codes, counts = np.unique(_entries(results), return_counts=True)
    return ", ".join(f"{n} {Result(int(code)).name}" for code, n in zip(codes, counts, strict=True))


def _count(values: Step) -> str:
    return _span(values, ",.0f").replace("nan", "unknown")


def _span(values: Step, style: str) -> str:
    """One number, or the range over entries and over a batch."""
    ordered = np.sort(np.concatenate([_entries(leaf) for leaf in jax.tree.leaves(values)]))
    low, high = (format(float(value), style) for value in (ordered[0], ordered[-1]))
    return low if low == high else f"{low} to {high}"


def _entries(array: Array) -> np.ndarray:
    """Those that this process holds: printing must not wait for the others."""
    if is_at_hand(array):
        return np.ravel(array)
    return np.concatenate([np.ravel(shard.data) for shard in array.addressable_shards])
