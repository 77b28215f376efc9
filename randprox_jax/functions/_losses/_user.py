"""Smooth functions that the user writes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._core.callables import as_pytree_callable
from ..._core.checks import Requirement, nonnegative, require_scalar
from ..._core.concrete import staying_concrete
from ..._core.devices import with_automatic_axes
from ..._core.dtypes import as_inexact, as_optional_inexact
from ..._core.shapes import describe, leading_length
from ..._core.types import Constant, Scalar, Vector
from .._base import Function


def _constant_requirements(
    name: str, smoothness: Array | None, strong_convexity: Array
) -> Iterator[Requirement]:
    yield from nonnegative(f"{name}: strong_convexity", strong_convexity)
    if smoothness is not None:
        message = f"{name}: smoothness must be at least strong_convexity, got {{}} and {{}}"
        yield Requirement(smoothness >= strong_convexity, message, smoothness, strong_convexity)


def _real_scalar(name: str, value: Any) -> Scalar:
    require_scalar(name, value)
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be real, got a complex number")
    return value


class Smooth(Function):
    """callable(x), for a convex, differentiable function that JAX can trace.

    Args:
        callable: maps x to a real scalar.
        smoothness: a Lipschitz constant of the gradient; `inf` if left out.
        strong_convexity: a lower bound on the modulus of strong convexity.
    """

    callable: Callable[[Vector], Scalar]
    stated_smoothness: Scalar | None
    stated_strong_convexity: Scalar

    def __init__(
        self,
        callable: Callable[[Vector], Scalar],
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike = 0.0,
    ):
        self.callable = as_pytree_callable(callable)
        self.stated_smoothness = as_optional_inexact(smoothness)
        self.stated_strong_convexity = as_inexact(strong_convexity)
        require_scalar("Smooth: smoothness", self.smoothness)
        require_scalar("Smooth: strong_convexity", self.strong_convexity)

    def requirements(self) -> Iterator[Requirement]:
        constants = self.stated_smoothness, self.stated_strong_convexity
        return _constant_requirements("Smooth", *constants)

    def __call__(self, x: Vector) -> Scalar:
        return _real_scalar("Smooth: the value of callable", self.callable(x))

    @property
    def smoothness(self) -> Constant:
        return math.inf if self.stated_smoothness is None else self.stated_smoothness

    @property
    def strong_convexity(self) -> Constant:
        return self.stated_strong_convexity

    @property
    def is_bounded_below(self) -> bool:
        return False


class FiniteSum(Function):
    """sum over i of loss(x, data[i]), for a convex, differentiable loss that JAX can trace.

    Args:
        loss: maps x and one example to a real scalar.
        data: an array, or a pytree of arrays, with the examples along the leading axis.
        smoothness: a Lipschitz constant of the gradient of one term, or one for each term; `inf`
            if left out.
        strong_convexity: the modulus of one term, or one for each term.
    """

    loss: Callable[[Vector, Any], Scalar]
    data: PyTree[Array]
    term_smoothness: Float[Array, "*terms"] | None
    term_strong_convexity: Float[Array, "*terms"]

    def __init__(
        self,
        loss: Callable[[Vector, Any], Scalar],
        data: PyTree[ArrayLike],
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike = 0.0,
    ):
        self.loss = as_pytree_callable(loss)
        # Integers stay integers: a loss may index with them.
        with staying_concrete():
            arrays = jax.tree.map(jnp.asarray, data, is_leaf=_is_table)
            self.data = jax.tree.map(with_automatic_axes, arrays)
        self.term_smoothness = as_optional_inexact(smoothness)
        self.term_strong_convexity = as_inexact(strong_convexity)
        if not leading_length(self.data):
            raise ValueError(
                "FiniteSum: data must be arrays that share a nonempty leading axis, "
                f"got shape {describe(self.data)}"
            )
        for constant in (self.term_smoothness, self.term_strong_convexity):
            if constant is not None and getattr(constant, "shape", None) not in ((), (self.count,)):
                raise ValueError(
                    f"FiniteSum: a constant must be a scalar or have shape ({self.count},), "
                    f"got shape {describe(constant)}"
                )

    def requirements(self) -> Iterator[Requirement]:
        return _constant_requirements("FiniteSum", self.term_smoothness, self.term_strong_convexity)

    @property
    def count(self) -> int:
        """The number of terms."""
        return len(jax.tree.leaves(self.data)[0])

    def __call__(self, x: Vector) -> Scalar:
        def term(example: Any) -> Scalar:
            return _real_scalar("FiniteSum: the value of loss", self.loss(x, example))

        return jnp.sum(jax.vmap(term)(self.data))

    def _summed(self, constant: Array) -> Scalar:
        return jnp.sum(constant) if constant.ndim else self.count * constant

    @property
    def smoothness(self) -> Constant:
        return math.inf if self.term_smoothness is None else self._summed(self.term_smoothness)

    @property
    def strong_convexity(self) -> Constant:
        return self._summed(self.term_strong_convexity)


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(n, int | float | complex) for n in jax.tree.leaves(value)
    )
