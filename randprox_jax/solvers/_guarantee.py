"""What a theorem promises about one step."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._core import tree
from .._core.modules import Module
from .._core.types import Scalar, Vector
from ..functions import Function

NO_THEOREM = "No theorem applies: the steps are outside the proven range."


class Guarantee(Module):
    """E[lyapunov(next) + descent(state, next)] <= rate * lyapunov(state) + noise, from any state.

    Attributes:
        theorem: the index in `theorems` of the one that applies; 0 if none does.
        rate: the factor c; 1 when there is no linear rate.
        noise: what stochastic gradients without variance reduction add at each step.
    """

    theorem: eqx.AbstractVar[Int[Array, ""]]
    rate: eqx.AbstractVar[Scalar]
    noise: eqx.AbstractVar[Scalar]
    theorems: ClassVar[tuple[str, ...]] = (NO_THEOREM,)

    @property
    def statement(self) -> str:
        """The theorem in words. It needs concrete numbers."""
        return self.theorems[int(self.theorem)]

    @abc.abstractmethod
    def lyapunov(self, state: Any) -> Scalar:
        """Psi(state)."""

    def descent(self, state: Any, following: Any) -> Scalar:
        """What a theorem without a linear rate shows to be lost in a step."""
        return jnp.zeros_like(self.rate)

    @abc.abstractmethod
    def coordinates(self, state: Any) -> PyTree[Array]:
        """The part of a state that can be changed freely."""

    @abc.abstractmethod
    def state(self, coordinates: PyTree[Array]) -> Any:
        """The state with these free coordinates, its caches and invariants rebuilt."""


def bregman(f: Function, x: Vector, center: Vector) -> Scalar:
    """f(x) - f(center) - <grad f(center), x - center>."""
    return f(x) - f(center) - tree.inner(f.grad(center), tree.subtract(x, center))
