"""What the methods that factorize a Newton system at every step share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw, Outcomes, certain
from ..._core.types import Flag, Index, Scalar, Step, Vector
from ...gradients import term_count
from ...problem import Blocks, Problem, Structure
from .._base import Stepper
from .._work import Work

# A solve has stalled after so many steps without a better point, in which the method's own
# measures stood still too; or after the second number whatever those say.
_IDLE_STEPS, _FRUITLESS_STEPS = 8, 200


class SecondOrder(Stepper):
    """Its state counts in `time` its steps, and in `idle` those since it last got anywhere."""

    may_stall = takes_few_steps = True

    @property
    def is_tall(self) -> bool:
        """Refining a step then takes half of its products, and waits until one has got nowhere."""
        return Structure(self.problem).is_tall

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def outcomes(self) -> Outcomes:
        return certain()

    def work(self, draw: Draw) -> Work:
        problem = self.problem
        return Work(Blocks(problem).count * problem.has("h"), term_count(problem.f, problem.like))

    def steps_to_check(self, done: Index) -> Scalar:
        # A check costs less than a step, and few solves end within eight.
        return jnp.where(done == 0, 8, 2 + done // 32)

    def has_stalled(self, state: Any, since: Index, done: Index, is_near_rounding: Flag) -> Flag:
        fruitless = jnp.minimum(done - since, state.time)
        return (jnp.minimum(fruitless, state.idle) >= _IDLE_STEPS) | (fruitless >= _FRUITLESS_STEPS)


def primal_step(problem: Problem, curvature: Vector) -> Step:
    """A gamma for a plain step: the rows of a dense matrix sum to about this times its diagonal."""
    loads = curvature if problem.g.has_weighted_prox else tree.largest(curvature)
    return tree.reciprocal(tree.scale(2 * tree.size(curvature) ** 0.5, loads))
