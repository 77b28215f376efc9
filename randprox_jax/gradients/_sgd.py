"""Plain stochastic gradients."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core import tree
from .._core.callables import as_pytree_callable
from .._core.checks import Requirement, probability, require_count, require_scalar
from .._core.draws import Outcomes
from .._core.types import Index, Indices, Scalar, Vector
from ..problem import Problem
from ._base import Bounds, Estimator, Memory, Oracle
from ._minibatch import Minibatches, SampledOracle

Schedule = Callable[[Index], ArrayLike]


class SGD(Estimator):
    """G(x) = (n / B) times the sum of grad f_i(x) over B of the n terms, chosen uniformly.

    It still varies at a solution, so with a constant step the iterates stall at a noise floor.

    Args:
        batch_size: B.
        schedule: maps the step number t to a factor in (0, 1], as an Optax schedule does. Step t
            multiplies gamma by it and divides tau by it. A factor above 1 counts as 1, and one
            near 0 as the square root of the machine epsilon.
    """

    batch_size: int = eqx.field(static=True)
    schedule: Schedule | None

    def __init__(self, batch_size: int = 1, schedule: Schedule | None = None):
        self.batch_size = require_count("SGD: batch_size", batch_size)
        if schedule is not None and not callable(schedule):
            raise TypeError(
                f"SGD: schedule must be a function of the step number, got {schedule!r}. "
                "A constant step is the solver's gamma."
            )
        self.schedule = None if schedule is None else as_pytree_callable(schedule)

    def requirements(self) -> Iterator[Requirement]:
        return _schedule_requirements(self.schedule)

    def bind(self, problem: Problem) -> Oracle:
        batches = Minibatches.of("SGD", problem, self.batch_size)
        return SGDOracle(batches, self.schedule, problem.dtype)


def _schedule_requirements(schedule: Schedule | None) -> Iterator[Requirement]:
    if schedule is not None:
        name = "SGD: the schedule is a factor on gamma, so its value at step 0"
        first = schedule(jnp.zeros((), int))
        require_scalar(name, first)
        yield from probability(name, first)


class SGDOracle(SampledOracle):
    """The memory is the step number if there is a schedule, and else empty."""

    batches: Minibatches
    schedule: Schedule | None
    dtype: np.dtype = eqx.field(static=True)
    has_noise: ClassVar[bool] = True

    def requirements(self) -> Iterator[Requirement]:
        return _schedule_requirements(self.schedule)

    def init(self, x: Vector) -> Memory:
        return self.memory(())

    def memory(self, coordinates: tuple[()]) -> Memory:
        return jnp.zeros((), int) if self.has_schedule else ()

    def draw(self, key: PRNGKeyArray) -> Indices:
        return self.batches.draw(key)

    def outcomes(self) -> Outcomes:
        return self.batches.outcomes()

    def estimate(self, memory: Memory, x: Vector, draw: Indices) -> tuple[Vector, Memory]:
        samples = self.batches.samples
        gradient = samples.with_rest(tree.scale(self.batches.weight, samples.gradient(x, draw)), x)
        if self.has_schedule:
            memory = memory + (memory < jnp.iinfo(memory.dtype).max)
        return gradient, memory

    def evaluations(self, draw: Indices) -> int:
        return self.batches.drawn + self.batches.unsampled

    @property
    def bounds(self) -> Bounds:
        return Bounds(2 * self.batches.blend(self.batches.variance_factor))

    def noise(self, solution: Vector) -> Scalar:
        samples = self.batches.samples
        records = samples.records(solution)
        moment = samples.count * samples.squared_size(records)
        variance = jnp.maximum(moment - tree.squared_norm(samples.total(records)), 0)
        return 2 * self.batches.variance_factor * variance

    @property
    def has_schedule(self) -> bool:
        return self.schedule is not None

    def step_factor(self, memory: Memory) -> Scalar | float:
        if self.schedule is None:
            return 1.0
        factor = jnp.asarray(self.schedule(memory), self.dtype)
        return jnp.clip(factor, float(jnp.finfo(self.dtype).eps) ** 0.5, 1)
