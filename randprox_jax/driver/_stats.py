"""The counts and the residuals of a solve."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, Real

from .._core import tree
from .._core.shapes import leading_length
from .._core.types import Scalar
from ..solvers import Stepper, Work, is_stated


class Stats(eqx.Module):
    """The work a solve did, and how near it came. A count that a stepper does not state is NaN.

    Attributes:
        steps: steps of the method.
        prox_evaluations: blocks of h whose prox those steps took.
        gradient_evaluations: terms of f whose gradient those steps took.
        checks: tests of optimality. Each takes one whole prox and two gradients, not counted above.
        primal_residual: |Kx - z|, for a z in the subdifferential of h* at u.
        dual_residual: |grad f(x) + s + K'u|, for an s in the subdifferential of g at x.
        rounds: exchanges between the clients of a federated method, with two for each check: one
            of whole models, and one of norms. None for other methods and problems.
        numbers_sent: what one client that took part in those rounds sent up, on average, without
            the few norms.
        numbers_received: what it received.
        error_estimate: how far the objective is from the optimum, by the test behind `converged`.
            It is `inf` where the residuals were too large for that test to be made.
    """

    steps: Int[Array, ""]
    prox_evaluations: Real[Array, ""]
    gradient_evaluations: Real[Array, ""]
    checks: Int[Array, ""]
    primal_residual: Scalar
    dual_residual: Scalar
    rounds: Real[Array, ""] | None = None
    numbers_sent: Real[Array, ""] | None = None
    error_estimate: Scalar | None = None
    numbers_received: Real[Array, ""] | None = None

    def as_reported(self, stepper: Stepper) -> "Stats":
        """The same, with the traffic of the checks, and NaN for what the stepper does not state."""
        counts = (getattr(self, name) for name in Work._fields)
        work: Any = stepper.reported(Work(*(jnp.nan if n is None else n for n in counts)))
        if not is_stated(stepper.work_of_a_step.rounds):
            return dataclasses.replace(self, **dict(zip(Work._fields[:2], work, strict=False)))
        like = stepper.problem.like
        checks = self.checks.astype(jnp.result_type(Work.none().prox_evaluations))
        models = checks * (tree.size(like) // (leading_length(like) or 1))
        return dataclasses.replace(
            self, **tree.add(work, Work(0, 0, 2 * checks, models, models))._asdict()
        )


def summed_counts(stepper: Stepper, work: Work, before: Stats | None = None) -> dict[str, Any]:
    """The counts that a loop adds up. Traffic that follows from the proxes is left to the end."""
    has_own = stepper.message_size is None and is_stated(stepper.work_of_a_step.rounds)
    total = tree.conform(tree.add(Work.none(), work), Work.none())._asdict()
    names = Work._fields if has_own else Work._fields[:2]
    return {name: total[name] + (0 if before is None else getattr(before, name)) for name in names}
