"""Named methods that are instances of RandProx."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import Requirement, positive, probability, require_count
from .._core.dtypes import as_optional_inexact
from .._core.staging import staged
from .._core.types import Scalar
from ..gradients import Estimator, Exact
from ..operators import Identity
from ..problem import Blocks, Problem
from ..randomizers import Bernoulli, Minibatch, Randomizer
from ..randomizers import Identity as Always
from ._base import Solver, Stepper
from ._randprox import RandProx
from ._randprox._guarantee import sums_terms
from ._randprox._primal import is_round

# With no strong convexity to go by, the prox is taken on this share of the steps.
_UNTUNED_PROBABILITY = 0.1


class _Instance(Solver):
    """RandProx with a set randomizer, on problems of a set form. The keywords are RandProx's."""

    _: dataclasses.KW_ONLY
    gradient: Estimator = Exact()
    gamma: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    tau: Float[Array, "*blocks"] | None = eqx.field(default=None, converter=as_optional_inexact)
    check_steps: bool = eqx.field(default=True, static=True)

    def requirements(self) -> Iterator[Requirement]:
        yield from positive("gamma", self.gamma)
        yield from positive("tau", self.tau)

    def _bind(
        self, problem: Problem, randomizer: Randomizer, gamma: Scalar | None = None
    ) -> Stepper:
        gamma = gamma if self.gamma is None else self.gamma
        general = RandProx(randomizer, self.gradient, gamma, self.tau, check_steps=self.check_steps)
        return general.bind(problem)

    def _require(self, holds: bool, form: str) -> None:
        if not holds:
            raise ValueError(
                f"{type(self).__name__} needs {form}. RandProx solves the general form."
            )


class PDDY(_Instance):
    """Primal-dual Davis-Yin: RandProx that takes the whole prox of h at every step."""

    def bind(self, problem: Problem) -> Stepper:
        return self._bind(problem, Always())


class ProxSkip(_Instance):
    """min f(x) + h(x), taking the prox of h with probability p.

    By default p balances the two terms of the rate, at about 2 / sqrt(L / mu); without strong
    convexity it is 0.1.
    """

    p: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield from probability("ProxSkip: p", self.p)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        self._require(not problem.has("g"), "a problem without g")
        self._require(isinstance(problem.K, Identity), "K to be the identity")
        p = self._balanced_probability(problem) if self.p is None else self.p
        return self._bind(problem, Bernoulli(p))

    def _balanced_probability(self, problem: Problem) -> Scalar:
        L, mu = (jnp.asarray(c) for c in (problem.f.smoothness, problem.f.strong_convexity))
        gamma = 2 / (L + mu) if self.gamma is None else self.gamma
        gap = jnp.minimum(gamma * mu * (2 - gamma * mu), gamma * L * (2 - gamma * L))
        return jnp.where(gap > 0, jnp.sqrt(jnp.clip(gap, 0, 1)), _UNTUNED_PROBABILITY)


class RandProxMinibatch(_Instance):
    """min f(x) + g(x) + sum of h_i(K_i x), taking the proxes of `size` blocks at each step."""

    size: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        require_count("RandProxMinibatch: size", self.size)

    def bind(self, problem: Problem) -> Stepper:
        return self._bind(problem, Minibatch(self.size))


class PointSAGA(_Instance):
    """min sum of h_i(K_i x), taking one prox at each step. A ridge term may stand in f or g.

    For a sum of n terms h_i(x), each mu-strongly convex and M-smooth, the step of each prox is
    n gamma = 1 / sqrt(n mu M) by default.
    """

    @staged
    def bind(self, problem: Problem) -> Stepper:
        is_ridge = is_round(problem.f) and is_round(problem.g)
        self._require(is_ridge, "f and g to be absent, or multiples of the squared norm")
        blocks, h = Blocks(problem), problem.h
        if problem.has("f") or problem.has("g") or not sums_terms(blocks) or self.tau is not None:
            return self._bind(problem, Minibatch(1))
        n, product = blocks.count, jnp.asarray(h.strong_convexity * h.smoothness)
        is_known = (product > 0) & (product < jnp.inf)
        gamma = jnp.where(is_known, 1 / (n * jnp.sqrt(n * product)), n**-0.5)
        return self._bind(problem, Minibatch(1), gamma)
