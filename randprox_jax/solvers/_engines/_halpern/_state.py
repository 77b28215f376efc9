"""The state of Halpern's iteration."""

from typing import Any, NamedTuple

import equinox as eqx

from ...._core.types import Index, Scalar, Vector
from ._guard import Guard
from ._metric import Point, Tuning


class Cycle(NamedTuple):
    """What stays fixed between restarts, with the gradient and the residual at the anchor.

    Attributes:
        reach: the largest magnitude of each entry of x at any anchor so far.
        correction: that of the metric's `Model` of the gradient, if it has one.
    """

    anchor: Point
    tuning: Tuning
    steps: Any
    gradient: Vector
    residual: Scalar
    start: Index
    number: Index
    reach: Vector
    correction: Any


class HalpernState(eqx.Module):
    """The point and its cycle after `time` steps. The next restart check is at step `review`."""

    point: Point
    u: Vector
    guard: Guard | None
    cycle: Cycle
    time: Index
    review: Index

    @property
    def x(self) -> Vector:
        return self.point.x
