"""The interface of a gradient estimator."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Checked, shown
from .._core.draws import Draw, Outcomes
from .._core.types import Constant, Scalar, Vector
from .._core.xla.bursts import Reads
from ..problem import Problem

Memory: TypeAlias = PyTree
"""What an estimator remembers between steps."""


class Bounds(NamedTuple):
    """What the theorems know of an estimate G. With D the Bregman divergence of f from x* to x,

        E |G(x) - grad f(x*)|^2 <= 2 alpha D + beta sigma2 + noise
        E next sigma2           <= (1 - rho) sigma2 + 2 delta D

    where sigma2 is the error of the memory (Salim, Condat, Mishchenko and Richtarik, Assumption 1).
    """

    alpha: Constant
    beta: Constant = 0.0
    rho: Constant = 1.0
    delta: Constant = 0.0


class Oracle(Checked):
    """An estimator bound to one f. Its methods mirror those of a stepper."""

    is_exact: ClassVar[bool] = False
    """Whether the estimate is the gradient itself."""
    has_noise: ClassVar[bool] = False
    """Whether the estimate can still vary at a solution."""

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
    @abc.abstractmethod
    def bounds(self) -> Bounds:
        """The constants of the estimate."""

    @property
    def term_smoothness(self) -> Constant:
        """Lmax: f is a mean of terms, of which each is convex and has at most this smoothness."""
        return self.bounds.alpha

    def noise(self, solution: Vector) -> Constant:
        """The noise of `Bounds`, for this x*."""
        return 0.0

    def memory_error(self, memory: Memory, solution: Vector) -> Constant:
        """The sigma2 of `Bounds`, for this x*."""
        return 0.0

    def coordinates(self, memory: Memory) -> PyTree:
        """The part of the memory that can be changed freely."""
        return ()

    def memory(self, coordinates: PyTree) -> Memory:
        """The memory with these free coordinates, its running sums rebuilt."""
        return ()

    @property
    def has_schedule(self) -> bool:
        """Whether `step_factor` varies."""
        return False

    def step_factor(self, memory: Memory) -> Scalar | float:
        """The factor in (0, 1] on gamma in the step that starts from this memory."""
        return 1.0

    @property
    def initial_evaluations(self) -> int:
        """The number of terms of f whose gradient `init` evaluates."""
        return 0

    @property
    def steps_per_pass(self) -> Constant:
        """The number of steps that sample as many terms as f has."""
        return 1.0

    def reads(self, draws: Draw) -> list[Reads]:
        """The rows of data that steps with these stacked draws read."""
        return []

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


def require_estimator(value: Any) -> Estimator:
    """The value of the argument `gradient`, which must be an estimator."""
    if not isinstance(value, Estimator):
        raise TypeError(f"gradient must be one of `rp.gradients`, got {shown(value)}")
    return value
