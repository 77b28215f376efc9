"""EF21: error feedback, which makes a biased compressor converge."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.checks import Requirement, require_count
from ..._core.draws import Draw, Outcomes
from ..._core.numerics import safe_divide
from ..._core.types import Constant, Scalar, Vector
from ...functions import Stacked
from ...gradients import Oracle
from ...problem import Problem
from .._base import Pair, Stepper
from .._estimated import OVERRIDE, Forward, is_at_most_one
from .._guarantee import Guarantee, bregman
from .._work import Work
from ._base import FederatedSolver, client_count, copies, mean, step_work
from ._guarantee import ERROR_FEEDBACK, FederatedGuarantee
from ._server import ServerState, ServerStepper


class EF21(FederatedSolver):
    """Gradient descent in which each client sends the k largest changes of its gradient.

        x   <- x - gamma mean of m_i
        m_i <- m_i + top_k(grad f_i(x) - m_i)

    Every step is a round. The m_i start at -u0, so at 0 by default. From Richtarik, Sokolov and
    Fatkhullin (2021).

    Args:
        k: how many of the d entries a client sends.
        gradient: how each client estimates its gradient. The theorem is for the exact one.
        gamma: the step on the mean of the f_i. By default the largest of the theorem, which is
            about k / (3 d L). Far longer ones often work.
        check_steps: set it to False to run with a gamma that no theorem covers.
    """

    k: int = eqx.field(static=True, converter=lambda k: require_count("EF21: k", k))
    _: dataclasses.KW_ONLY
    check_steps: bool = eqx.field(default=True, static=True)

    def _stepper(self, problem: Problem, oracle: Oracle) -> Stepper:
        if self.k > (size := tree.size(problem.like) // client_count(problem)):
            raise ValueError(f"EF21: k is {self.k}, but a model has only {size} entries")
        dropped = 1 - self.k / size
        theta = self.k / size / (1 + math.sqrt(dropped))
        L, mu = _constants(problem)
        spread = tree.norm(L) / math.sqrt(L.size) * math.sqrt(2 * dropped) / theta
        smooth = 1 / (jnp.mean(L) + jnp.where(dropped > 0, spread, 0))
        longest = jnp.minimum(smooth, safe_divide(theta, 2 * mu, jnp.inf))
        limit = None
        if self.check_steps and self.gamma is not None:
            holds = jnp.any(jnp.isinf(L)) | is_at_most_one(self.gamma / longest)
            message = f"gamma is {{}}, but EF21's theory allows at most {{}}. {OVERRIDE}"
            limit = Requirement(holds, message, self.gamma, longest)
        default = longest
        if not oracle.is_exact:
            default = jnp.minimum(longest, Forward.of(problem, oracle).convex_step)
        fields = self._fields(problem, oracle, default, limit)
        return EF21Stepper(**fields, mu=mu, longest=longest, k=self.k, theta=theta)


def _constants(problem: Problem) -> tuple[Scalar, Scalar]:
    """The smoothness of each client, and the mean of their strong convexities."""
    f = problem.f
    if isinstance(f, Stacked):
        constants = f.terms.map(lambda term: (term.smoothness, term.strong_convexity))
    else:
        constants = f.smoothness, f.strong_convexity
    L, mu = lax.stop_gradient([jnp.asarray(value, problem.dtype) for value in constants])
    return L, jnp.mean(mu)


class EF21Stepper(ServerStepper):
    """EF21 on one problem. A draw is the estimator's.

    Attributes:
        longest: the largest gamma of the theorem.
        theta: 1 - sqrt(1 - k / d).
    """

    mu: Scalar
    longest: Scalar
    k: int = eqx.field(static=True)
    theta: float = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.oracle.draw(key)

    def outcomes(self) -> Outcomes:
        return self.oracle.outcomes()

    def update(self, carry: ServerState, draw: Draw) -> ServerState:
        gamma = self.gamma * self.oracle.step_factor(carry.memory)
        x = tree.subtract_scaled(carry.x, gamma, copies(mean(carry.gradients), self.clients))
        gradient, memory = self.oracle.estimate(carry.memory, x, draw)
        change = tree.subtract(gradient, carry.gradients)
        sent = self.slots(self.clients).on_each_device(jax.vmap(self._largest), change)
        return ServerState(x, tree.add(carry.gradients, sent), memory)

    def _largest(self, change: Vector) -> Vector:
        flat, unflatten = ravel_pytree(change)
        _, kept = lax.top_k(lax.stop_gradient(jnp.abs(flat)), self.k)
        return unflatten(jnp.zeros_like(flat).at[kept].set(flat[kept], unique_indices=True))

    def work(self, draw: Draw) -> Work:
        return step_work(self.oracle.evaluations(draw), True, self.k, self.model_size)

    @property
    def steps_per_pass(self) -> Constant:
        return jnp.maximum(self.model_size / self.k, self.oracle.steps_per_pass)

    def guarantee(self, solution: Pair) -> Guarantee:
        is_covered = is_at_most_one(self.gamma / self.longest) & self.oracle.is_exact
        gap = self.gamma * self.mu
        return FederatedGuarantee.of(self, solution, ERROR_FEEDBACK, gap, is_covered)

    def potential(self, state: ServerState, x: Vector, u: Vector) -> Scalar:
        """F(x) - F(x*) + (gamma / theta) mean of |m_i - grad f_i(x)|^2, for the mean loss F."""
        f = self.problem.f
        error = tree.squared_norm(tree.subtract(state.gradients, f.grad(state.x)))
        return (bregman(f, state.x, x) + self.gamma / self.theta * error) / self.clients
