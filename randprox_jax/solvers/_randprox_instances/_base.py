"""What the named methods have in common."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.checks import Requirement, positive, probability, require_scalar
from ..._core.dtypes import as_optional_inexact
from ..._core.types import Scalar
from ..._core.xla.staging import staged
from ...gradients import Estimator, Exact
from ...problem import Problem
from ...randomizers import Bernoulli, Identity, Randomizer, require_randomizer
from .._base import Solver
from .._randprox import RandProx
from .._randprox._kernel import RandProxStepper
from .._randprox._theory import Constants, is_linearly_constrained
from ._forms import Form

# With no strong convexity to go by, the prox is taken on this share of the steps.
_UNTUNED_PROBABILITY = 0.1


class Instance(Solver):
    """RandProx with a set randomizer, on problems of a set form. The keywords are RandProx's."""

    _: dataclasses.KW_ONLY
    gradient: Estimator = Exact()
    gamma: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    tau: Float[Array, "*blocks"] | None = eqx.field(default=None, converter=as_optional_inexact)
    check_steps: bool = eqx.field(default=True, static=True)

    forms: ClassVar[tuple[Form, ...]] = ()

    def __check_init__(self) -> None:
        self._general(Identity())

    def requirements(self) -> Iterator[Requirement]:
        yield from positive("gamma", self.gamma)
        yield from positive("tau", self.tau)

    def _general(self, randomizer: Randomizer, gamma: Scalar | None = None) -> RandProx:
        gamma = gamma if self.gamma is None else self.gamma
        return RandProx(randomizer, self.gradient, gamma, self.tau, check_steps=self.check_steps)

    def _require_form(self, problem: Problem) -> None:
        for form in self.forms:
            if not form.holds(problem):
                raise ValueError(
                    f"{type(self).__name__} needs {form.words}. RandProx solves the general form."
                )

    @staged
    def _balanced_probability(self, problem: Problem) -> Scalar:
        """The least p at which skipping leaves the proven rate as it is."""
        unskipped = RandProx(Identity(), self.gradient, self.gamma, check_steps=False).bind(problem)
        return _balanced_probability(unskipped)


class Deterministic(Instance):
    """An instance that takes the whole prox of h at every step."""

    def bind(self, problem: Problem) -> RandProxStepper:
        self._require_form(problem)
        return self._general(Identity()).bind(problem)


class Skipping(Instance):
    """An instance that takes the prox of h with probability p."""

    p: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.p is not None:
            require_scalar(f"{type(self).__name__}: p", self.p)
        yield from probability(f"{type(self).__name__}: p", self.p)

    def _randomizer(self, problem: Problem) -> Randomizer:
        self._require_form(problem)
        return Bernoulli(self._balanced_probability(problem) if self.p is None else self.p)


class Randomized(Instance):
    """An instance with any randomizer; by default Bernoulli, with the p of `RandProxSkip`."""

    randomizer: Randomizer | None = None

    def __check_init__(self) -> None:
        if self.randomizer is not None:
            require_randomizer(f"{type(self).__name__}: randomizer", self.randomizer)

    def _randomizer(self, problem: Problem) -> Randomizer:
        self._require_form(problem)
        if self.randomizer is None:
            return Bernoulli(self._balanced_probability(problem))
        return self.randomizer


def _balanced_probability(unskipped: RandProxStepper) -> Scalar:
    problem, gamma, tau = unskipped.problem, unskipped.gamma, unskipped.tau
    constants = Constants.of(unskipped.blocks, unskipped.randomizer, unskipped.oracle)
    coupling = constants.coupling
    if is_linearly_constrained(problem):
        coupling = jnp.asarray(problem.K.spectrum().smallest_positive, gamma.dtype)
    gap = jnp.minimum(constants.primal_gap(gamma), constants.forward.memory_gap(gamma))
    # Skipping shortens tau to p tau, and the dual gap becomes p^2 (a + b) / (1 + p a).
    a, b = 2 * tau * constants.finite_mu_conjugate(tau), gamma * tau * coupling
    # Without a dual gap there is no rate to keep, and ProxSkip's rule stands in.
    b = jnp.where(a + b > 0, b, 1)
    half = gap * a / (2 * (a + b))
    p = jnp.minimum(half + jnp.sqrt(half**2 + gap / (a + b)), 1)
    return lax.stop_gradient(jnp.where(gap > 0, p, _UNTUNED_PROBABILITY))
