"""The gradient itself."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._core.draws import Draw, Outcomes, certain
from .._core.types import Vector
from ..functions import Function
from ..problem import Problem
from ._base import Bounds, Estimator, Memory, Oracle
from ._terms import term_count


class Exact(Estimator):
    """G(x) = grad f(x)."""

    def bind(self, problem: Problem) -> Oracle:
        return ExactOracle(problem.f, term_count(problem.f, problem.like))


class ExactOracle(Oracle):
    f: Function
    terms: int = eqx.field(static=True)
    is_exact: ClassVar[bool] = True

    def init(self, x: Vector) -> Memory:
        return ()

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def outcomes(self) -> Outcomes:
        return certain()

    def estimate(self, memory: Memory, x: Vector, draw: Draw) -> tuple[Vector, Memory]:
        return self.f.grad(x), memory

    def evaluations(self, draw: Draw) -> int:
        return self.terms

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.f.smoothness)
