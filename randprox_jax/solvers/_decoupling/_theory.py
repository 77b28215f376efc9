"""The constants in the theorems of SDM, and the steps that follow from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.numerics import safe_divide
from ..._core.types import Index, Scalar
from ...functions import SeparableSum
from ...gradients._base import Oracle
from ...problem import Blocks
from .._randprox._steps import OVERRIDE
from ._frames import is_affine

PerBlock = Float[Array, "*blocks"]

# Up to this many entries of K, the default step for constraints is worth a decomposition.
_TUNED_SIZE = 1 << 20


class Theory(NamedTuple):
    """What the theorems know of a problem, an estimator and a sampling.

    Attributes:
        stiffness: L for the exact gradient. Else 1 / gamma_max, which is at most 5 Lmax for SAGA
            and SVRG, and 2 Lmax for SGD.
        memory_weight: Psi holds gamma^2 times this multiple of the error of the memory.
        renewal: the share by which that term shrinks in a step; `inf` if there is no memory.
        probabilities, bounds: each p_j and c_j.
    """

    blocks: Blocks
    oracle: Oracle
    stiffness: Scalar
    memory_weight: Scalar
    renewal: Scalar
    mu_f: Scalar
    mu_g: Scalar
    probabilities: PerBlock
    bounds: PerBlock

    @classmethod
    def of(cls, blocks: Blocks, oracle: Oracle, p: PerBlock, bounds: PerBlock) -> "Theory":
        problem, estimate = blocks.problem, oracle.bounds
        weight = 1.5 * estimate.beta / estimate.rho
        values = (
            estimate.alpha + jnp.where(weight > 0, weight * estimate.delta, 0),
            weight,
            jnp.where(weight > 0, estimate.rho / 3, jnp.inf),
            problem.f.strong_convexity,
            problem.g.strong_convexity,
            p,
            bounds,
        )
        numbers = [lax.stop_gradient(jnp.asarray(value, problem.dtype)) for value in values]
        return cls._make([blocks, oracle, *numbers])

    def longest_step(self, is_decreasing: bool) -> Scalar:
        """gamma_max."""
        if not self.oracle.is_exact:
            return safe_divide(1, self.stiffness, jnp.inf)
        return safe_divide(2, self.stiffness + is_decreasing * self.mu_f, jnp.inf)

    def step_condition(self, gamma: Scalar, is_decreasing: bool) -> Requirement:
        """gamma <= gamma_max. Where L is unknown, the step is taken on trust."""
        limit = self.longest_step(is_decreasing)
        is_open = self.oracle.is_exact and not is_decreasing
        is_long = gamma >= limit if is_open else gamma > limit * (1 + 1e-6)
        message = f"gamma is {{}}, but the theory of SDM limits it to {{}} here. {OVERRIDE}"
        return Requirement(~is_long | (self.stiffness == jnp.inf), message, gamma, limit)

    def default_step(self, is_decreasing: bool) -> Scalar:
        """gamma, or its first value."""
        if is_decreasing:
            longest = self.longest_step(is_decreasing)
            if self.oracle.has_noise:
                return decreased(longest, self.mu_f, 1)
            return jnp.minimum(longest, self.renewal / self.mu_f)
        mu, p = self.mu_f + self.mu_g, self.probabilities
        # At gamma_max itself, the theorem for convex f loses all descent.
        share = 1 if self.oracle.is_exact else 1 / 2 if self.oracle.has_noise else 5 / 6
        balanced = lax.rsqrt(jnp.mean(self.bounds / p))
        plain = safe_divide(jnp.where(mu > 0, 1, share), self.stiffness, jnp.inf)
        gamma = jnp.minimum(plain, jnp.where(mu > 0, self._coupled_step(mu), jnp.inf))
        return lax.stop_gradient(jnp.where(gamma == jnp.inf, balanced, gamma))

    def _coupled_step(self, mu: Scalar) -> Scalar:
        """The step at which x forgets its past as fast as the multipliers do."""
        problem, p = self.blocks.problem, self.probabilities
        visits = jnp.mean(p) / mu
        if not problem.has("h"):
            return jnp.full_like(mu, jnp.inf)
        if problem.h.is_smooth:
            # Here gamma mu meets the dual rate of Theorem 6.
            L = self.bounds * self.block_smoothness()
            crossing = jnp.min(2 * p / (mu * (1 + jnp.sqrt(1 + 2 * L / mu))))
            return jnp.where(crossing > 0, crossing, visits)
        if is_affine(problem.h) and self.is_within(_TUNED_SIZE):
            # This damps the slowest mode of the mean iteration critically.
            damped = 2 * self.coupling(p / jnp.sqrt(self.bounds)).least_positive / mu
            return jnp.where(damped > 0, jnp.minimum(visits, damped), visits)
        return visits

    def block_smoothness(self) -> PerBlock:
        """The smoothness of each h_j; `inf` where it has none."""
        blocks, h = self.blocks, self.blocks.problem.h
        if blocks.are_terms:
            assert isinstance(h, SeparableSum)
            found = jnp.stack([jnp.asarray(term.smoothness) for term in h.functions])
        elif blocks.are_rows and h.is_smooth and blocks.problem.has("h"):
            rows = jnp.arange(blocks.count, dtype=jnp.int32)[:, None]
            found = jax.vmap(lambda row: h.rows(row, blocks.like).smoothness)(rows)
        else:
            found = jnp.asarray(h.smoothness)
        return lax.stop_gradient(found.astype(blocks.problem.dtype))

    def is_within(self, entries: int) -> bool:
        """Whether K is a real matrix with at most this many entries."""
        inputs, outputs = self.blocks.problem.like, self.blocks.like
        return tree.size(inputs) * tree.size(outputs) <= entries and not dtypes.is_complex(outputs)

    def coupling(self, weights: PerBlock) -> "Coupling":
        """The decomposition of K with weighted blocks; of its normal part, for affine sets."""
        problem = lax.stop_gradient(self.blocks.problem)
        zero, unflatten = ravel_pytree(tree.zeros(problem.like))

        def weighted(x: Array) -> Array:
            image = problem.K(unflatten(x))
            if is_affine(problem.h):
                image = tree.subtract(image, problem.h.prox(image))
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
