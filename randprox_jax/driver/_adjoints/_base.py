"""The interface of a way to differentiate a solve."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from ..._core.checks import is_concrete
from ..._core.types import Scalar
from ..._core.xla.staging import is_eager
from ...functions import Terms
from ...problem import Problem
from ...solvers import Solver, State, Stepper
from .._solution import Solution

Tree = TypeVar("Tree")


class Run(eqx.Module):
    """What a solve was given.

    Attributes:
        stepper: None after a solve on the host.
        start: the first state, as a function of nothing whose arrays are leaves.
        most_steps: `max_steps`, if it is a Python number.
        is_known: whether tangents are all that is traced, as under plain `grad`.
    """

    problem: Problem
    solver: Solver
    stepper: Stepper | None
    key: PRNGKeyArray | None
    start: Callable[[], State]
    rtol: Scalar
    most_steps: int | None = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    is_known: bool = eqx.field(static=True)


class Adjoint(eqx.Module):
    """A way to differentiate a solve. The loop itself never sees a tangent."""

    # Whether the solve may return another point than its last.
    may_stall: ClassVar[bool] = True

    @property
    def needs_stepper(self) -> bool:
        """Whether the solve has to run in JAX."""
        return True

    def bind(self, solver: Solver, problem: Problem) -> Stepper:
        """The stepper for a solve that may be differentiated."""
        return solver.bind(problem)

    @abc.abstractmethod
    def attach(self, solution: Solution, run: Run) -> Solution:
        """The same solution, with derivatives."""


def frozen(value: Tree) -> Tree:
    """The pytree without its tangents. What is concrete stays so."""

    def freeze(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(freeze, value)


def may_close_over_arrays(node: Any) -> bool:
    """Whether it holds code of the user's, in which arrays can hide from JAX."""
    if eqx.is_array_like(node) or node is None:
        return False
    is_own = type(node).__module__.startswith("randprox_jax.") and not isinstance(node, Terms)
    if not (is_own or type(node) in (tuple, list, dict)) or jax.tree_util.all_leaves([node]):
        return True
    return any(map(may_close_over_arrays, jax.tree_util.flatten_one_level(node)[0]))


def known(value: Tree) -> Tree | None:
    """The pytree without its tangents, if all its numbers are then known, as under plain `grad`."""
    if not is_eager() or not is_concrete(plain := frozen(value)) or may_close_over_arrays(plain):
        return None
    return plain


def without_tangents(compute: Callable[[], Tree]) -> Tree:
    """compute(), with no tangent entering through anything that it closes over."""
    return frozen(eqx.filter_closure_convert(compute))()
