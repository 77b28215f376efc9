"""The counts and the residuals of a solve."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Int, Real

from .._core import tree
from .._core.shapes import leading_length
from .._core.types import Scalar
from ..solvers import Stepper


class Stats(eqx.Module):
    """The work a solve did, and how near it came.

    Attributes:
        steps: steps of the method.
        prox_evaluations: blocks of h whose prox those steps took.
        gradient_evaluations: terms of f whose gradient those steps took.
        checks: tests of optimality. Each takes one whole prox and two gradients, not counted above.
        primal_residual: |Kx - z|, for a z in the subdifferential of h* at u.
        dual_residual: |grad f(x) + s + K'u|, for an s in the subdifferential of g at x.
        rounds: exchanges between the clients of a federated method, with two for each check: one
            of whole models, and one of norms. None for other methods and problems.
        numbers_sent: what one client sent in those rounds, on average, without the few norms.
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

    def with_traffic(self, stepper: Stepper) -> "Stats":
        """The same, with the communication that this much work takes."""
        if (message := stepper.message_size) is None:
            return self
        like, exchanges = stepper.problem.like, self.prox_evaluations
        model = tree.size(like) // (leading_length(like) or 1)
        checks = self.checks.astype(exchanges.dtype)
        sent = exchanges * message + checks * model
        return dataclasses.replace(self, rounds=exchanges + 2 * checks, numbers_sent=sent)
