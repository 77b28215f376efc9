"""The constants in the theorems of SDM, and the steps that follow from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.derivatives import constant
from ..._core.numerics import safe_divide
from ..._core.types import Index, Scalar
from ...gradients import Oracle
from ...problem import Blocks
from ...randomizers import conjugate_convexities
from .._estimated import OVERRIDE, Forward, is_at_most_one
from ._normals import is_affine, normal_part
from ._row_blocks import RowBlocks

PerBlock = Float[Array, "*blocks"]

# Up to this many entries of K, the default step for constraints is worth a decomposition.
_TUNED_SIZE = 1 << 20


class Theory(NamedTuple):
    """What the theorems know of a problem, an estimator and a sampling.

    Attributes:
        forward: the constants of f and of the estimate of its gradient.
        probabilities, bounds: each p_j and c_j, or one for all.
    """

    blocks: Blocks | RowBlocks
    forward: Forward
    has_noise: bool
    mu_g: Scalar
    probabilities: PerBlock
    bounds: PerBlock

    @classmethod
    def of(
        cls, blocks: Blocks | RowBlocks, oracle: Oracle, p: PerBlock, bounds: PerBlock
    ) -> "Theory":
        problem = blocks.problem
        mu_g = jnp.asarray(problem.g.strong_convexity, problem.dtype)
        forward = Forward.of(problem, oracle)
        return cls(blocks, forward, oracle.has_noise, *lax.stop_gradient((mu_g, p, bounds)))

    def step_condition(self, gamma: Scalar, is_decreasing: bool) -> Requirement:
        """What the theorems ask of gamma. Where L is unknown, the step is taken on trust."""
        forward = self.forward
        if forward.bounds is not None or not is_decreasing:
            return forward.condition(gamma)
        limit = self._longest_step()
        message = f"gamma is {{}}, but decreasing steps must start at {{}} or below. {OVERRIDE}"
        return Requirement(is_at_most_one(gamma / limit) | (limit == 0), message, gamma, limit)

    def _longest_step(self) -> Scalar:
        """The paper's gamma_max: 2 / (L + mu), or at least 1 / (5 Lmax) with an estimator."""
        if self.forward.bounds is None:
            return 2 / (self.forward.smoothness + self.forward.mu)
        alpha, beta, rho, delta = self.forward.bounds
        return safe_divide(1, alpha + jnp.where(beta > 0, 1.5 * beta * delta / rho, 0), jnp.inf)

    def default_step(self, is_decreasing: bool) -> Scalar:
        """gamma, or its first value."""
        forward, longest = self.forward, self._longest_step()
        if is_decreasing:
            if self.has_noise:
                return decreased(longest, forward.mu, 1)
            renewal = jnp.inf if forward.bounds is None else forward.bounds.rho / 3
            return jnp.minimum(longest, renewal / forward.mu)
        mu = forward.mu + self.mu_g
        longest = forward.convex_step if forward.bounds is None else longest
        gamma = jnp.where(mu > 0, jnp.minimum(longest, self._coupled_step(mu)), forward.convex_step)
        balanced = lax.rsqrt(jnp.mean(self.bounds / self.probabilities))
        return jnp.where(gamma == jnp.inf, balanced, gamma)

    def _coupled_step(self, mu: Scalar) -> Scalar:
        """The step at which x forgets its past as fast as the multipliers do."""
        problem, p = self.blocks.problem, self.probabilities
        visits = jnp.mean(p) / mu
        if not problem.has("h"):
            return jnp.full_like(mu, jnp.inf)
        if problem.h.is_smooth:
            # Here gamma mu meets the dual rate of Theorem 6.
            L = self.bounds / self.conjugate_convexities()
            crossing = jnp.min(2 * p / (mu * (1 + jnp.sqrt(1 + 2 * L / mu))))
            return jnp.where(crossing > 0, crossing, visits)
        if is_affine(problem.h) and self.is_within(_TUNED_SIZE):
            # This damps the slowest mode of the mean iteration critically.
            damped = 2 * self.coupling(p / jnp.sqrt(self.bounds)).least_positive / mu
            return jnp.where(damped > 0, jnp.minimum(visits, damped), visits)
        return visits

    def conjugate_convexities(self) -> PerBlock:
        """1 over the smoothness of each h_j."""
        if isinstance(self.blocks, RowBlocks):
            return lax.stop_gradient(self.blocks.conjugate_convexities())
        found = conjugate_convexities(self.blocks) if self.blocks.problem.has("h") else jnp.inf
        return lax.stop_gradient(jnp.asarray(found, self.blocks.problem.dtype))

    def is_within(self, entries: int) -> bool:
        """Whether K is a real matrix with at most this many entries."""
        inputs, outputs = self.blocks.problem.like, self.blocks.like
        return tree.size(inputs) * tree.size(outputs) <= entries and not dtypes.is_complex(outputs)

    def coupling(self, weights: PerBlock) -> "Coupling":
        """The decomposition of K with weighted blocks; of its normal part, for affine sets."""
        blocks = constant(self.blocks)
        problem = blocks.problem
        frame = blocks.frame if isinstance(blocks, RowBlocks) else problem.K
        zero, unflatten = ravel_pytree(tree.zeros(problem.like))

        def weighted(x: Array) -> Array:
            image = frame(unflatten(x))
            image = normal_part(problem.h, image) if is_affine(problem.h) else image
            return ravel_pytree(tree.scale(self.blocks.spread(weights), image))[0]

        is_tall = tree.size(self.blocks.like) >= len(zero)
        matrix = lax.stop_gradient((jax.jacfwd if is_tall else jax.jacrev)(weighted)(zero))
        _, values, basis = jnp.linalg.svd(matrix, full_matrices=False)
        is_kept = values > max(matrix.shape) * dtypes.epsilon(values) * values[0]
        return Coupling(values * is_kept, basis * is_kept[:, None])


class Coupling(NamedTuple):
    """W = basis' diag(values^2) basis, with zeros beyond its rank. W is the sum of p_j^2 P_j."""

    values: Float[Array, " rank"]
    basis: Float[Array, "rank d"]

    @property
    def least_positive(self) -> Scalar:
        return jnp.min(jnp.where(self.values > 0, self.values, self.values[0]))


def decreased(gamma: Scalar, mu: Scalar, steps: Index | int) -> Scalar:
    """gamma_t = 2 / (mu (a + t)), where a makes gamma_0 = gamma."""
    return gamma / (1 + gamma * mu * jnp.asarray(steps, gamma.dtype) / 2)
