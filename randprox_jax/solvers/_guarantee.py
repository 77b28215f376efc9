"""What a theorem promises about one step."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Int, PyTree

from .._core import dtypes, tree
from .._core.modules import Module
from .._core.types import Scalar, Vector
from ..functions import Function

NO_THEOREM = "No theorem applies: the steps are outside the proven range."
_ULPS = 16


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


class BorrowedGuarantee(Guarantee):
    """Another method's guarantee, read through maps from our states to its own and back."""

    inner: Guarantee
    inward: Partial
    outward: Partial
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar

    def __init__(self, inner: Guarantee, inward: Partial, outward: Partial):
        self.inner, self.inward, self.outward = inner, inward, outward
        self.theorem, self.rate, self.noise = inner.theorem, inner.rate, inner.noise

    @property
    def statement(self) -> str:
        return self.inner.statement

    def lyapunov(self, state: Any) -> Scalar:
        return self.inner.lyapunov(self.inward(state))

    def descent(self, state: Any, following: Any) -> Scalar:
        return self.inner.descent(self.inward(state), self.inward(following))

    def coordinates(self, state: Any) -> PyTree[Array]:
        return self.inner.coordinates(self.inward(state))

    def state(self, coordinates: PyTree[Array]) -> Any:
        return self.outward(self.inner.state(coordinates))


def bregman(f: Function, x: Vector, center: Vector) -> Scalar:
    """f(x) - f(center) - <grad f(center), x - center>."""
    change, slope, here, there = tree.subtract(x, center), f.grad(center), f(x), f(center)
    by_values = here - there - tree.inner(slope, change)
    # Near the center the values cancel. The trapezoid rule does not, and is exact for a quadratic.
    by_slopes = tree.inner(tree.subtract(f.grad(x), slope), change) / 2
    rounding = _ULPS * dtypes.epsilon(here) * (abs(here) + abs(there))
    return jnp.where(abs(by_values - by_slopes) <= rounding, by_slopes, by_values)
