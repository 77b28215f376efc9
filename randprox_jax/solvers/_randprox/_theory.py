"""The constants of a problem, and the rate that RandProx is proven to have with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.types import Scalar
from ...functions import Point, SeparableSum
from ...problem import Blocks, Problem
from ...randomizers import Randomizer

PerBlock = Float[Array, "*blocks"]


class Constants(NamedTuple):
    """What the theorems know of a problem and a randomizer.

    Attributes:
        smoothness: L, of f.
        mu_f, mu_g, mu_conjugate: the strong convexity of f, g and h*.
        coupling: the smallest eigenvalue of KK' if g is absent, else 0.
        omega: the randomizer's variance.
    """

    smoothness: Scalar
    mu_f: Scalar
    mu_g: Scalar
    mu_conjugate: Scalar
    coupling: Scalar
    omega: PerBlock

    @classmethod
    def of(cls, blocks: Blocks, randomizer: Randomizer) -> "Constants":
        problem = blocks.problem
        values = (
            problem.f.smoothness,
            problem.f.strong_convexity,
            problem.g.strong_convexity,
            problem.h.conjugate().strong_convexity,
            problem.K.spectrum().smallest_output if _may_couple(problem) else 0.0,
            randomizer.omega(blocks),
        )
        *fixed, omega = (jnp.asarray(value, problem.dtype) for value in values)
        return cls._make([*jax.lax.stop_gradient(fixed), omega])

    def primal_gap(self, gamma: Scalar) -> Scalar:
        """1 - q / (1 + 2 gamma mu_g), with q = max(|1 - gamma mu_f|, |gamma L - 1|)^2."""
        low, high = gamma * self.mu_f, gamma * self.smoothness
        pull = 2 * gamma * self.mu_g
        return (jnp.minimum(low * (2 - low), high * (2 - high)) + pull) / (1 + pull)

    def dual_gap(self, gamma: Scalar, tau: PerBlock) -> Scalar:
        """The least of (2 tau mu_c + gamma tau coupling) / ((1 + omega) (1 + 2 tau mu_c))."""
        pull = 2 * tau * self.finite_mu_conjugate(tau)
        return jnp.min((pull + gamma * tau * self.coupling) / ((1 + self.omega) * (1 + pull)))

    def finite_mu_conjugate(self, tau: PerBlock) -> PerBlock:
        """mu_c, lowered to where more makes no difference. It is infinite for an affine h."""
        return jnp.minimum(self.mu_conjugate, 1 / (dtypes.epsilon(tau) * tau))


def is_linearly_constrained(problem: Problem) -> bool:
    """Whether the problem is min f(x) subject to Kx = b."""
    terms = problem.h.functions if isinstance(problem.h, SeparableSum) else (problem.h,)
    are_points = isinstance(terms, tuple) and all(isinstance(term, Point) for term in terms)
    return are_points and problem.has("f") and not problem.has("g")


def _may_couple(problem: Problem) -> bool:
    # KK' is singular when K has more rows than columns, and then its spectrum is not worth finding.
    is_wide = tree.size(problem.dual_like) <= tree.size(problem.like)
    return is_wide and problem.has("f") and not problem.has("g")
