"""The theorems of the federated methods."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core.types import Flag, Scalar, Vector
from .._base import Pair, State
from .._estimated import EstimatedGuarantee, Forward

MASKED, COMPRESSED, ERROR_FEEDBACK = 1, 2, 3


class FederatedGuarantee(EstimatedGuarantee):
    """Psi is the stepper's `potential`, plus a multiple of the error of the estimator's memory."""

    stepper: Any
    x: Vector
    u: Vector
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    memory_weight: Scalar

    theorems: ClassVar[tuple[str, ...]] = (
        "No theorem applies. They need strongly convex losses and a step in the proven range. "
        "EF21 also needs exact gradients, and clients that rest an estimator without a memory.",
        "Linear rate: every loss is strongly convex (Condat, Agarsky and Richtarik, 2022; with a "
        "cohort, Condat, Agarsky, Malinovsky and Richtarik, 2023).",
        "Linear rate: every loss is strongly convex (Condat, Maranjyan and Richtarik, 2024).",
        "Linear rate: the mean loss is strongly convex (Richtarik, Sokolov and Fatkhullin, 2021).",
    )

    @classmethod
    def of(
        cls,
        stepper: Any,
        solution: Pair,
        theorem: int,
        gap: Scalar,
        is_covered: Flag | bool = True,
        step: Scalar | None = None,
    ) -> "FederatedGuarantee":
        """The rate 1 - gap, unless the memory is slower, which it is judged for at this step."""
        problem, oracle, gamma = stepper.problem, stepper.oracle, stepper.gamma
        x, u = problem.start(solution.x, solution.u)
        forward, step = Forward.of(problem, oracle), gamma if step is None else step
        gap = jnp.minimum(gap, forward.memory_gap(step))
        applies = (gap > 0) & is_covered & (not oracle.has_schedule)
        return cls(
            stepper=stepper,
            x=x,
            u=u,
            theorem=jnp.where(applies, theorem, 0),
            rate=jnp.where(applies, 1 - gap, 1),
            noise=gamma * oracle.noise(x),
            memory_weight=gamma * forward.eta(step, applies),
        )

    def lyapunov(self, state: State) -> Scalar:
        memory = self.memory_weight * self.stepper.oracle.memory_error(state.memory, self.x)
        return self.stepper.potential(state, self.x, self.u) + memory

    def coordinates(self, state: State) -> State:
        return dataclasses.replace(state, memory=self.stepper.oracle.coordinates(state.memory))

    def state(self, coordinates: State) -> State:
        memory = self.stepper.oracle.memory(coordinates.memory)
        return self.stepper.resume(dataclasses.replace(coordinates, memory=memory))
