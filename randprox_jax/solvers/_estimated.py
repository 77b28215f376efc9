"""What the methods that estimate grad f share: the theory of x - gamma G(x), and schedules."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core import dtypes
from .._core.checks import Requirement
from .._core.numerics import safe_divide
from .._core.types import Flag, Scalar
from ..gradients import Bounds, Memory, Oracle
from ..problem import Problem
from ._guarantee import Guarantee

Estimating = TypeVar("Estimating", bound=Any)

OVERRIDE = "Pass check_steps=False to run anyway."
# At 2/L the stiffest direction never decays. Stopping here costs at most 0.5% of the proven rate.
_LONGEST_STEP = 1.99


def scheduled(stepper: Estimating, memory: Memory) -> Estimating:
    """The stepper with the steps that its estimator's schedule sets for this memory.

    gamma tau stays as it is, and with it every condition that couples the two.
    """
    if not stepper.oracle.has_schedule:
        return stepper
    factor = stepper.oracle.step_factor(memory)
    steps = stepper.gamma * factor, stepper.tau / factor
    return eqx.tree_at(lambda own: (own.gamma, own.tau), stepper, steps)


class Forward(NamedTuple):
    """What is proven of the forward step w = x - gamma G(x).

    With W = |w - w*|^2 + eta gamma^2 next sigma2, and up to gamma^2 noise,

        E W <= (1 - gap) |x - x*|^2 + (1 - memory_gap) eta gamma^2 sigma2      (linear eta)
        E W <= |x - x*|^2 + eta gamma^2 sigma2 - gamma share D_f(x)            (eta = beta / rho)

    Attributes:
        smoothness, mu: L and the strong convexity of f.
        bounds: the estimator's constants; None for the gradient itself, of which more is known.
    """

    smoothness: Scalar
    mu: Scalar
    bounds: Bounds | None

    @classmethod
    def of(cls, problem: Problem, oracle: Oracle | None) -> "Forward":
        def fixed(*values: Any) -> list[Scalar]:
            return lax.stop_gradient([jnp.asarray(value, problem.dtype) for value in values])

        bounds = None if oracle is None or oracle.is_exact else Bounds(*fixed(*oracle.bounds))
        smoothness, mu = fixed(problem.f.smoothness, problem.f.strong_convexity)
        return cls(smoothness, mu, bounds)

    def _stiffness(self, multiple: float) -> Scalar:
        """alpha + eta delta, for eta = multiple * beta / rho."""
        assert self.bounds is not None
        alpha, beta, rho, delta = self.bounds
        return alpha + jnp.where(beta > 0, multiple * beta * delta / rho, 0)

    @property
    def stiffness(self) -> Scalar:
        """The method converges for gamma below the reciprocal of this: L/2 for the gradient."""
        return self.smoothness / 2 if self.bounds is None else self._stiffness(1)

    @property
    def convex_step(self) -> Scalar:
        """The default gamma without a linear rate: 1/L for the gradient; infinite without f."""
        return safe_divide(1, 2 * self.stiffness, jnp.inf)

    @property
    def linear_step(self) -> Scalar:
        """The longest default gamma with a linear rate. A memory then keeps half of its own."""
        if self.bounds is not None:
            return 1 / self._stiffness(2)
        return jnp.minimum(2 / (self.smoothness + self.mu), _LONGEST_STEP / self.smoothness)

    def share(self, gamma: Scalar) -> Scalar:
        """How much of D_f a step is proven to lose: 2 - gamma L for the gradient."""
        return 2 * (1 - gamma * self.stiffness)

    def gap(self, gamma: Scalar) -> Scalar:
        """gamma mu; for the gradient, 1 - max(|1 - gamma mu|, |gamma L - 1|)^2."""
        low, high = gamma * self.mu, gamma * self.smoothness
        if self.bounds is not None:
            return jnp.where(is_at_most_one(gamma * self.stiffness), low, -jnp.inf)
        return jnp.minimum(low * (2 - low), high * (2 - high))

    def eta(self, gamma: Scalar, is_linear: Flag | bool) -> Scalar:
        """The weight of sigma2: for a linear rate the largest that gamma allows, else the least."""
        if self.bounds is None:
            return jnp.zeros_like(gamma)
        alpha, beta, rho, delta = self.bounds
        largest = safe_divide(1 / gamma - alpha, delta)
        return jnp.where(is_linear & (beta > 0), jnp.maximum(largest, beta / rho), beta / rho)

    def memory_gap(self, gamma: Scalar) -> Scalar:
        """rho - beta / eta: the share of the memory's error that a step removes."""
        if self.bounds is None:
            return jnp.ones_like(gamma)
        _, beta, rho, _ = self.bounds
        gap = rho - safe_divide(beta, self.eta(gamma, True))
        return jnp.where(beta > 0, jnp.where(self.share(gamma) > 0, gap, 0), 1)

    def is_known(self) -> Requirement:
        """What choosing gamma needs."""
        message = (
            "The smoothness of f is unknown. State it in `Smooth` or `FiniteSum`, or give gamma."
        )
        return Requirement(self.stiffness != jnp.inf, message)

    def condition(self, gamma: Scalar) -> Requirement:
        """gamma < 2/L, or gamma (alpha + beta delta / rho) <= 1. Unknown constants pass."""
        load = gamma * self.stiffness
        is_unknown, limit = ~jnp.isfinite(self.stiffness), safe_divide(1, self.stiffness, jnp.inf)
        if self.bounds is None:
            return below_limit(gamma, limit, self.smoothness)
        message = (
            "gamma is {}, but with this gradient estimator the theory allows at most {}. "
            f"A larger batch allows more. {OVERRIDE}"
        )
        return Requirement(is_unknown | is_at_most_one(load), message, gamma, limit)


def is_at_most_one(value: Scalar) -> Flag:
    """Whether value <= 1, up to rounding."""
    return value <= 1 + 16 * dtypes.epsilon(value)


def below_limit(gamma: Scalar, limit: Scalar, smoothness: Scalar) -> Requirement:
    """gamma < limit, unless the smoothness of f is unknown."""
    message = f"gamma is {{}}, but the theory needs it below {{}}, as f has L = {{}}. {OVERRIDE}"
    holds = (smoothness == jnp.inf) | ~(gamma >= limit)
    return Requirement(holds, message, gamma, limit, smoothness)


class EstimatedGuarantee(Guarantee):
    """The guarantee of a stepper that has an `oracle`. Its statement tells what that changes."""

    stepper: eqx.AbstractVar[Any]

    @property
    def statement(self) -> str:
        oracle, words = self.stepper.oracle, self.theorems[int(self.theorem)]
        if oracle.has_schedule:
            return "No theorem applies: the theorems are for constant steps, not a schedule."
        if self.theorem == 0 and self.stepper.problem.f.smoothness == jnp.inf:
            return "No theorem applies: the smoothness of f is unknown."
        if self.theorem == 0 or oracle.is_exact:
            return words
        if self.noise > 0:
            return (
                "Only down to a noise floor: the gradient estimate still varies at the solution, "
                f"which adds {self.noise:.3g} a step, so the iterates do not converge. {words}"
            )
        return f"{words} It holds with the estimated gradient too."
