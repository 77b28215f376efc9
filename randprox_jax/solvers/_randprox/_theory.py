"""The constants of a problem, and the rate that RandProx is proven to have with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.types import Scalar
from ...functions import Point, SeparableSum
from ...gradients import Oracle
from ...problem import Blocks, Problem
from ...randomizers import Randomizer, conjugate_convexities
from .._estimated import Forward

PerBlock = Float[Array, "*blocks"]
# The tau mu_c that stands for an infinite one. It costs 0.1% of the dual gap, and more would let u
# drown x in the Lyapunov function.
_ABSENT_STRENGTH = 500.0


class Constants(NamedTuple):
    """What the theorems know of a problem, a randomizer and a gradient estimator.

    Attributes:
        forward: the constants of f and of the estimate of its gradient.
        mu_g: the strong convexity of g.
        mu_conjugate: that of h*, or of each of its blocks where they have their own steps.
        coupling: the smallest eigenvalue of KK' if g is absent, else 0.
        omega: the randomizer's variance.
    """

    forward: Forward
    mu_g: Scalar
    mu_conjugate: PerBlock
    coupling: Scalar
    omega: PerBlock

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        randomizer: Randomizer,
        oracle: Oracle | None = None,
        tau: PerBlock | float = 1.0,
    ) -> "Constants":
        """The constants for the exact gradient and one tau, unless told otherwise."""
        problem = blocks.problem
        omega = jnp.asarray(randomizer.omega(blocks), problem.dtype)
        values = (
            problem.g.strong_convexity,
            _conjugate_convexity(blocks, by_block=bool(omega.ndim or jnp.ndim(tau))),
            problem.K.spectrum().smallest_output if _may_couple(problem) else 0.0,
        )
        fixed = jax.lax.stop_gradient([jnp.asarray(value, problem.dtype) for value in values])
        return cls._make([Forward.of(problem, oracle), *fixed, omega])

    @property
    def smoothness(self) -> Scalar:
        return self.forward.smoothness

    @property
    def mu_f(self) -> Scalar:
        return self.forward.mu

    def primal_gap(self, gamma: Scalar) -> Scalar:
        """1 - q / (1 + 2 gamma mu_g), where q is how much the forward step contracts."""
        strength = 2 * gamma * self.mu_g
        return (self.forward.gap(gamma) + strength) / (1 + strength)

    def dual_gap(self, gamma: Scalar, tau: PerBlock) -> Scalar:
        """The least of (2 tau mu_c + gamma tau coupling) / ((1 + omega) (1 + 2 tau mu_c))."""
        strength = 2 * tau * self.finite_mu_conjugate(tau)
        return jnp.min(
            (strength + gamma * tau * self.coupling) / ((1 + self.omega) * (1 + strength))
        )

    def finite_mu_conjugate(self, tau: PerBlock) -> PerBlock:
        """mu_c, lowered to where more makes no difference. It is infinite if h is absent."""
        most = jnp.where(self.mu_conjugate == jnp.inf, _ABSENT_STRENGTH, 1 / dtypes.epsilon(tau))
        return jnp.minimum(self.mu_conjugate, most / tau)


def is_linearly_constrained(problem: Problem) -> bool:
    """Whether the problem is min f(x) subject to Kx = b."""
    terms = problem.h.functions if isinstance(problem.h, SeparableSum) else (problem.h,)
    are_points = isinstance(terms, tuple) and all(isinstance(term, Point) for term in terms)
    return are_points and problem.has("f") and not problem.has("g")


def _may_couple(problem: Problem) -> bool:
    # KK' is singular when K has more rows than columns, and then its spectrum is not worth finding.
    is_wide = tree.size(problem.dual_like) <= tree.size(problem.like)
    return is_wide and problem.has("f") and not problem.has("g")


def _conjugate_convexity(blocks: Blocks, by_block: bool) -> PerBlock | float:
    problem = blocks.problem
    if problem.has("f") and not problem.has("h"):
        # u is 0 after one step, so it holds back no rate.
        return jnp.inf
    return conjugate_convexities(blocks) if by_block else problem.h.conjugate().strong_convexity
