"""What happens to the arguments of every function's value, gradient and prox."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core import tree
from .._core.checks import Requirement, is_concrete
from .._core.dtypes import as_inexact, in_common_precision, precision, with_precision
from .._core.precision import at_full_precision
from .._core.shapes import broadcasts_to, describe, like_of
from .._core.types import Numbers, Scalar, Step, Vector


def _value_entrance(value: Callable[..., Scalar]) -> Callable[..., Scalar]:
    @at_full_precision
    @functools.wraps(value)
    def entrance(self: Any, x: Numbers) -> Scalar:
        self, x = in_common_precision(self, x)
        return with_precision(as_inexact(value(self, x)), precision(x))

    return entrance


def _grad_entrance(grad: Callable[..., Vector]) -> Callable[..., Vector]:
    @at_full_precision
    @functools.wraps(grad)
    def entrance(self: Any, x: Numbers) -> Vector:
        self, x = in_common_precision(self, x)
        return tree.conform(grad(self, x), x)

    return entrance


def _prox_entrance(prox: Callable[..., Vector]) -> Callable[..., Vector]:
    @at_full_precision
    @functools.wraps(prox)
    def entrance(self: Any, v: Numbers, step: Numbers = 1.0) -> Vector:
        self, v = in_common_precision(self, v)
        return prox(self, v, _checked_step(self, step, v))

    return entrance


def _checked_step(function: Any, step: Numbers, v: Vector) -> Step:
    """A scalar, or a pytree with the structure of v whose leaves broadcast against it.

    A function that forwards its steps gets them as they came, so that a scalar stays one.
    """
    name = type(function).__name__
    step = with_precision(as_inexact(step), precision(v))
    for leaf in filter(is_concrete, jax.tree.leaves(step)):
        known = np.asarray(leaf)
        Requirement(known >= 0, f"{name}: step must be at least 0, got {{}}", known).enforce()
    if isinstance(step, jax.Array) and step.ndim == 0:
        return step
    if function._forwards_steps:
        fitted(f"{name}: step", step, v)
        return step
    if function.has_weighted_prox:
        return fitted(f"{name}: step", step, v)
    splits = function.splits_by_rows(like_of(v))
    if splits and _is_one_per_row(spread := fitted(f"{name}: step", step, v), v):
        return spread
    per_row = " or one per row, shaped (n, 1, ..., 1)" if splits else ""
    raise ValueError(
        f"{name} is not separable and has no weighted prox, so step must be a scalar{per_row}, "
        f"got shape {describe(step)}"
    )


def _is_one_per_row(step: Step, v: Vector) -> bool:
    pairs = zip(jax.tree.leaves(step), jax.tree.leaves(v), strict=True)
    return all(
        own.size == 1 or own.shape == leaf.shape[:1] + (1,) * (leaf.ndim - 1) for own, leaf in pairs
    )


def fitted(name: str, numbers: Vector, x: Vector) -> Vector:
    """Numbers repeated into the structure of x; raises unless each broadcasts against its leaf."""
    try:
        spread = tree.spread(numbers, x)
        pairs = zip(jax.tree.leaves(spread), jax.tree.leaves(x), strict=True)
        if all(broadcasts_to(own.shape, leaf.shape) for own, leaf in pairs):
            return spread
    except ValueError:
        pass
    raise ValueError(f"{name} has shape {describe(numbers)}, which does not fit {describe(x)}")


ENTRANCES: dict[str, Callable[..., Any]] = {
    "__call__": _value_entrance,
    "finite_part": _value_entrance,
    "grad": _grad_entrance,
    "prox": _prox_entrance,
}
