"""The state of methods in which a server holds the model, and each client a gradient."""

import dataclasses

import equinox as eqx

from ..._core import tree
from ..._core.types import Numbers, Vector
from ...gradients import Memory
from ._base import FederatedStepper, agreed, centered


class ServerState(eqx.Module):
    """The model, in every row; each client's estimate of its gradient; the estimator's memory."""

    x: Vector
    gradients: Vector
    memory: Memory

    @property
    def u(self) -> Vector:
        return tree.scale(-1.0, centered(self.gradients))


class ServerStepper(FederatedStepper):
    """A stepper with that state. It starts from the mean of the rows of x0."""

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> ServerState:
        x, u = self.problem.start(x0, u0)
        return ServerState(x := agreed(x), tree.scale(-1.0, u), self.oracle.init(x))

    def resume(self, state: ServerState) -> ServerState:
        return dataclasses.replace(state, x=agreed(state.x))
