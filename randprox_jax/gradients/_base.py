"""The interface of a gradient estimator."""

import abc
from typing import TypeAlias

from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Checked
from .._core.draws import Draw, Outcomes
from .._core.types import Constant, Vector
from ..problem import Problem

Memory: TypeAlias = PyTree
"""What an estimator remembers between steps."""


class Oracle(Checked):
    """An estimator bound to one f. Its methods mirror those of a stepper."""

    @abc.abstractmethod
    def init(self, x: Vector) -> Memory:
        """The memory at the start."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> Draw:
        """The randomness of one estimate."""

    @abc.abstractmethod
    def outcomes(self) -> Outcomes:
        """Every possible draw, with its probability."""

    @abc.abstractmethod
    def estimate(self, memory: Memory, x: Vector, draw: Draw) -> tuple[Vector, Memory]:
        """An unbiased estimate of grad f(x) and the next memory, both memories in loop form."""

    @abc.abstractmethod
    def evaluations(self, draw: Draw) -> Constant:
        """The number of terms of f whose gradient this draw evaluates."""

    @property
    def steps_per_pass(self) -> Constant:
        """The number of steps that evaluate as many terms as f has."""
        return 1.0

    def enter(self, memory: Memory) -> Memory:
        """The memory in the form that loops carry."""
        return memory

    def leave(self, memory: Memory) -> Memory:
        """The inverse of `enter`."""
        return memory

    def refresh(self, memory: Memory) -> Memory:
        """The memory with its running sums recomputed."""
        return memory


class Estimator(Checked):
    """A way to estimate grad f(x)."""

    @abc.abstractmethod
    def bind(self, problem: Problem) -> Oracle:
        """The estimator for this problem's f; raises if it does not apply."""
