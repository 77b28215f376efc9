"""Negative log-likelihoods of a linear predictor, with a weight of 0 or more for each sample."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import functions as fn
from .._core.checks import Requirement, nonnegative
from .._core.shapes import like_of
from .._core.types import Constant, Like, Scalar, Step

_LARGEST_EXPONENT = 80


class PoissonLoss(fn.Function):
    """sum of weight_i (exp(x_i) - counts_i x_i)."""

    counts: Array
    weight: Array

    def requirements(self) -> Iterator[Requirement]:
        yield from nonnegative("counts", self.counts)
        yield from nonnegative("sample_weight", self.weight)

    def _mean(self, x: Array) -> Array:
        # Nothing keeps a sample without weight from overflowing.
        return jnp.exp(jnp.where(self.weight == 0, jnp.minimum(x, _LARGEST_EXPONENT), x))

    def __call__(self, x: Array) -> Scalar:
        return jnp.sum(self.weight * (self._mean(x) - self.counts * x))

    def grad(self, x: Array) -> Array:
        return self.weight * (self._mean(x) - self.counts)

    def prox(self, v: Array, step: Step = 1.0) -> Array:
        step = jnp.broadcast_to(step * self.weight, v.shape)
        # The conjugate of the negative entropy is exp(x - 1).
        moved = fn.NegativeEntropy().conjugate().prox(v + step * self.counts, step * math.e)
        mean = jnp.exp(jnp.minimum(v, _LARGEST_EXPONENT))
        # The first is v too, but with the right derivative in a weight of 0.
        return jnp.where(step == 0, v - step * (mean - self.counts), moved)

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def is_separable(self) -> bool:
        return True

    def domain(self) -> Like:
        return like_of(self.counts)


class SoftmaxLoss(fn.Function):
    """sum of weight_i (log(sum of exp(x[i])) - <targets[i], x[i]>), for one-hot targets."""

    targets: Float[Array, "samples classes"]
    weight: Float[Array, "#samples 1"] | Scalar

    def requirements(self) -> Iterator[Requirement]:
        message = f"labels must be whole numbers from 0 to {self.targets.shape[1] - 1}"
        yield Requirement(self.targets.sum(axis=1) == 1, message)
        yield from nonnegative("sample_weight", self.weight)

    def __call__(self, x: Array) -> Scalar:
        return -jnp.sum(self.weight * self.targets * jax.nn.log_softmax(x))

    def grad(self, x: Array) -> Array:
        return self.weight * (jax.nn.softmax(x) - self.targets)

    @property
    def smoothness(self) -> Constant:
        return jnp.max(self.weight) / 2

    def domain(self) -> Like:
        return like_of(self.targets)

    def splits_by_rows(self, like: Like) -> bool:
        return True
