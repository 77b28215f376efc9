"""What the estimators that sample terms share."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.draws import Draw, Outcomes, joint_outcomes, subset, subset_outcomes
from .._core.types import Constant, Indices, Scalar, Vector
from .._core.xla.bursts import Reads, reads_of
from ..functions import Function
from ..problem import Problem
from ._base import Bounds, Oracle
from ._samples import NoFiniteSumError, Records, Samples, samples_of
from ._terms import term_count


class Minibatches(eqx.Module):
    """Uniform sets of `size` distinct terms out of n, drawn for each group of f by itself.

    Attributes:
        unsampled: how many terms of f are outside the samples, and so are taken at every step.
    """

    f: Function
    samples: Samples
    size: int = eqx.field(static=True)
    unsampled: int = eqx.field(static=True)

    @classmethod
    def of(cls, estimator: str, problem: Problem, size: int) -> "Minibatches":
        try:
            samples = samples_of(problem.f, problem.like)
        except NoFiniteSumError as reason:
            raise ValueError(
                f"{estimator} needs f to be a finite sum, but {reason}. Write f with FiniteSum, "
                "LeastSquares or Composed, or use gradient=Exact()."
            ) from None
        if size > samples.count:
            owner = "f" if samples.groups == 1 else "each client of f"
            raise ValueError(
                f"{estimator}: batch_size is {size}, but {owner} has {samples.count} terms"
            )
        unsampled = term_count(problem.f, problem.like) - samples.groups * samples.count
        return cls(problem.f, samples, size, max(unsampled, 0))

    def draw(self, key: PRNGKeyArray) -> Indices:
        n, groups = self.samples.count, self.samples.groups
        if groups == 1:
            return subset(key, n, self.size)
        sets = jax.vmap(lambda key: subset(key, n, self.size))(jax.random.split(key, groups))
        return (sets + n * jnp.arange(groups, dtype=jnp.int32)[:, None]).ravel()

    def outcomes(self) -> Outcomes:
        n = self.samples.count
        one = subset_outcomes(n, self.size)

        def extend(earlier: Outcomes, group: int) -> Outcomes:
            (first, second), probabilities = joint_outcomes(earlier, one)
            return Outcomes(jnp.concatenate([first, second + group * n], axis=1), probabilities)

        return reduce(extend, range(1, self.samples.groups), one)

    @property
    def drawn(self) -> int:
        """The number of terms in a draw, over all groups."""
        return self.samples.groups * self.size

    @property
    def population(self) -> int:
        """The number of terms to draw from, over all groups."""
        return self.samples.groups * self.samples.count

    @property
    def weight(self) -> float:
        """n / size, which makes the sum over a minibatch unbiased."""
        return self.samples.count / self.size

    @property
    def variance_factor(self) -> float:
        """z = (n - size) / (size (n - 1)): the variance of a minibatch over that of one term."""
        n = self.samples.count
        return (n - self.size) / (self.size * max(n - 1, 1))

    def blend(self, share: float) -> Constant:
        """max(1 - share, 0) L + share Lmax. It finds neither constant unless it is needed."""
        whole = (1 - share) * self.f.smoothness if share < 1 else 0.0
        return whole + (share * self.samples.smoothness if share else 0.0)

    def reduced_bounds(self, rho: Constant) -> Bounds:
        """The constants of an estimate whose memory of each term is renewed with chance rho."""
        share = 2 * self.variance_factor
        return Bounds(self.blend(share), share, rho, rho * self.samples.smoothness)

    def error(self, records: Records, solution: Vector) -> Scalar:
        """The mean over the terms of |n (remembered gradient - gradient at x*)|^2."""
        errors = tree.subtract(records, self.samples.records(solution))
        return self.samples.count * self.samples.squared_size(errors)


class SampledOracle(Oracle):
    """An estimate from minibatches."""

    batches: eqx.AbstractVar[Minibatches]

    def reads(self, draws: Draw) -> list[Reads]:
        (indices,) = (leaf for leaf in jax.tree.leaves(draws) if leaf.dtype != bool)
        return reads_of(self.batches.f, self.batches.population, indices)

    @property
    def term_smoothness(self) -> Constant:
        return self.batches.samples.smoothness

    @property
    def steps_per_pass(self) -> float:
        return self.batches.weight
