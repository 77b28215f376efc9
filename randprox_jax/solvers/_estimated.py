"""What the methods that estimate grad f share."""

from typing import Any, TypeVar

import equinox as eqx

from ..gradients._base import Memory

Estimating = TypeVar("Estimating", bound=Any)


def scheduled(stepper: Estimating, memory: Memory) -> Estimating:
    """The stepper with the steps that its estimator's schedule sets for this memory.

    gamma tau stays as it is, and with it every condition that couples the two.
    """
    if not stepper.oracle.has_schedule:
        return stepper
    factor = stepper.oracle.step_factor(memory)
    steps = stepper.gamma * factor, stepper.tau / factor
    return eqx.tree_at(lambda own: (own.gamma, own.tau), stepper, steps)
