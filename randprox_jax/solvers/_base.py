"""The interface of a method, and its defaults."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.checks import Checked, Requirement, require_count
from .._core.derivatives import differentiated_as
from .._core.devices import platform_of
from .._core.draws import Draw, Outcomes, TooManyOutcomesError
from .._core.precision import at_full_precision
from .._core.types import Constant, Flag, Index, Numbers, Scalar, Step, Vector
from .._core.xla.bursts import Reads
from .._core.xla.staging import entry_point
from .._optimality import steps_to_next_check
from ..problem import Blocks, Groups, Problem
from ._guarantee import Guarantee
from ._loops import run_in_chunks, run_rounds, run_steps, scan_steps
from ._work import Work, reported

State: TypeAlias = Any
"""A pytree of fixed structure, shapes and dtypes, with `.x` and `.u`."""

_PATIENCE = 1000


class Pair(Protocol):
    """Anything with a point and its multiplier, such as a `Solution`."""

    @property
    def x(self) -> Vector: ...
    @property
    def u(self) -> Vector: ...


class Solver(Checked):
    """The description of a method."""

    is_automatic: ClassVar[bool] = False

    @abc.abstractmethod
    def bind(self, problem: Problem) -> "Stepper":
        """The method on this problem, with its steps chosen; raises if it does not apply."""

    def prepare(self, problem: Problem, has_key: bool) -> tuple["Solver", Groups | None]:
        """The solver for one call of `solve`, and which terms of h to merge before it is bound.

        Merging comes first so that the checks and the derivative are traced once for like terms.
        """
        return self, None

    def is_on_cpu(self, problem: Problem) -> bool:
        """Whether the solve will run on a CPU, as far as is known."""
        return platform_of(problem) == "cpu"

    def on_host(self, problem: Problem) -> Any:
        """A method that runs in NumPy on these concrete numbers, or None to be bound."""
        return None

    def condensed(self, problem: Problem, rtol: Scalar) -> Problem:
        """A smaller problem with the same objective, if these concrete numbers allow one."""
        return problem

    def as_written(self) -> str:
        """The name that the user gave."""
        return type(self).__name__


class Stepper(Checked):
    """A method bound to a problem.

    A subclass has the fields `problem`, `gamma` and `tau`, and defines `init`, `draw` and `apply`.
    That is enough for `solve`, batching and derivatives; `outcomes` and `guarantee` add `verify`.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> stepper = rp.RandProx(rp.randomizers.Bernoulli(0.5)).bind(problem)
        >>> state = stepper.step(stepper.init(), jax.random.key(0))
        >>> state = stepper.advance(state, jax.random.key(1), 500)
        >>> print(np.round(state.u, 2))
        [1.  0.5]
    """

    problem: eqx.AbstractVar[Problem]
    gamma: eqx.AbstractVar[Step]
    tau: eqx.AbstractVar[Step]

    # Whether a solve may end once `has_stalled`, with its best point in place of its last.
    may_stall = False
    # Whether a solve takes tens of steps, so that on tiny data its time is all compilation.
    takes_few_steps = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, wrap in (("init", entry_point), ("apply", at_full_precision)):
            if name in vars(cls):
                setattr(cls, name, wrap(vars(cls)[name]))

    @abc.abstractmethod
    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> State:
        """The state at the start; x and u default to zero."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> Draw:
        """The randomness of one step."""

    @abc.abstractmethod
    def apply(self, state: State, draw: Draw) -> State:
        """The state after the step with this draw."""

    def outcomes(self) -> Outcomes:
        """Every possible draw, stacked along a leading axis, and the probability of each."""
        raise TooManyOutcomesError(f"{type(self).__name__} does not list its draws")

    def guarantee(self, solution: Pair) -> Guarantee:
        """The strongest theorem that applies, measured from a solution (x, u)."""
        raise NotImplementedError(f"{type(self).__name__} states no guarantee.")

    @entry_point
    def step(self, state: State, key: PRNGKeyArray) -> State:
        """The next state: `apply(state, draw(key))`."""
        return self.apply(state, self.draw(key))

    @entry_point
    def advance(self, state: State, key: PRNGKeyArray, steps: int | Index) -> State:
        """The state after `step(state, jax.random.fold_in(key, t))` for t = 0, ..., steps - 1.

        It is many times faster than that loop, and under `vmap` it still skips what was not drawn.
        Reverse-mode derivatives need `steps` to be a Python integer.
        """
        if isinstance(steps, np.integer | float) and float(steps).is_integer():
            steps = int(steps)
        if not isinstance(steps, int):
            if not (eqx.is_array(steps) and jnp.issubdtype(steps.dtype, jnp.integer)):
                raise ValueError(f"steps must be an integer, got {steps!r:.60}")
            return run_steps(self, state, key, steps)
        if steps < 0:
            raise ValueError(f"steps must be at least 0, got {steps}")
        return differentiated_as(scan_steps, run_steps)(self, state, key, steps)

    def advance_rounds(self, state: State, key: PRNGKeyArray, rounds: int) -> State:
        """`advance`, for as many steps as lead to this many rounds between the clients."""
        return run_rounds(self, state, key, np.asarray(require_count("rounds", rounds), np.int32))

    def run(
        self, state: State, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[State, Work]:
        """`advance` from step number `start`, with the work it took, but for `caught_up`."""
        return run_in_chunks(self, state, key, steps, start)

    @property
    def is_random(self) -> bool:
        """Whether a step draws anything."""
        return bool(jax.tree.leaves(jax.eval_shape(lambda: self.draw(jax.random.key(0)))))

    # What follows has safe defaults. A method overrides it to be faster or better counted.

    def enter(self, state: State) -> PyTree[Array]:
        """The state in the form that the tuned loop carries, such as tables with pending writes."""
        return state

    def update(self, carry: PyTree[Array], draw: Draw) -> PyTree[Array]:
        """`apply` in that form. Under `vmap`, only `Table`s and small arrays are cheap to carry."""
        return self.apply(carry, draw)

    def leave(self, carry: PyTree[Array]) -> State:
        """The inverse of `enter`."""
        return carry

    def caught_up(self, state: State, key: PRNGKeyArray, steps: int | Index) -> State:
        """The state after these steps, if `run` has put some off until it knows who needs them."""
        return state

    def reads(self, draws: Draw) -> list[Reads]:
        """The rows of large data that steps with these stacked draws read, to fetch them ahead."""
        return []

    @property
    def longest_run(self) -> Constant:
        """The most random steps that may lie between `enter` and `leave`."""
        return jnp.inf

    def refresh(self, state: State) -> State:
        """The state with its running sums recomputed, which undoes their rounding drift."""
        return state

    def resume(self, state: State) -> State:
        """Any state of the right form, with the method's invariants restored.

        It must leave the states of a run as they are. `solve(state=)` calls it, and `verify.check`
        then searches the whole state through it.
        """
        return state

    @property
    def initial_work(self) -> Work:
        """What `init` evaluates."""
        return Work(0, 0)

    def work(self, draw: Draw) -> Work:
        """What the step with this draw evaluates and exchanges. Without it, counts are unknown."""
        if not is_built_in(type(self)):
            return Work(math.nan, math.nan)
        return Work(Blocks(self.problem).count * self.problem.has("h"), int(self.problem.has("f")))

    def with_traffic(self, work: Work) -> Work:
        """The work with its exchanges, for a method that makes one for each prox of h."""
        if (size := self.message_size) is None:
            return work
        rounds: Any = work.prox_evaluations
        return Work(rounds, work.gradient_evaluations, rounds, rounds * size, rounds * size)

    @property
    def work_of_a_step(self) -> Work:
        """That of some step, which shows what is stated."""
        return self.with_traffic(self.work(self.draw(jax.random.key(0))))

    def reported(self, total: Work) -> Work:
        """A sum of work as a user sees it."""
        return reported(self.with_traffic(total), self.work_of_a_step)

    @property
    def steps_per_pass(self) -> Constant:
        """How many steps do about the work of one deterministic step."""
        return 1.0

    @property
    def message_size(self) -> Constant | None:
        """The numbers that a client sends for one prox of h; None unless that is all it sends."""
        return None

    def trial_steps(self, state: State) -> tuple[Step, Step]:
        """gamma and tau for the deterministic step that tests optimality, shaped for the proxes."""
        return self.gamma, self.tau

    @property
    def method_name(self) -> str:
        """The recurrence, in words."""
        return type(self).__name__.removesuffix("Stepper")

    @property
    def reason(self) -> str:
        """Why it runs as it does, if that is not what the user wrote."""
        return ""

    @property
    def failure_note(self) -> str:
        """Why this method in particular may not converge."""
        return ""

    def steps_to_check(self, done: Index) -> Scalar:
        """The steps from one check to the next, when `done` have been taken."""
        # A probability of 0 makes a pass endless, and a batch would wait for that member's steps.
        per_pass = jnp.nan_to_num(self.steps_per_pass, nan=1, posinf=1, neginf=1)
        return steps_to_next_check(done, per_pass)

    def has_stalled(self, state: State, since: Index, done: Index, is_near_rounding: Flag) -> Flag:
        """Whether to give up, when no check after step `since` has found a better point.

        First-order iterates can stay on a plateau for very long, so only rounding stops them.
        """
        return is_near_rounding & (done - since >= jnp.maximum(since, _PATIENCE))

    def can_recover(self, state: State) -> Flag | bool:
        """Whether the method goes on from finite ground, even if the step of a check overflows."""
        return False

    def modeled_gradient(self, state: State) -> Callable[[Vector], Vector] | None:
        """The gradient of f up to rounding, if the method has a cheaper way to it."""
        return None


def is_built_in(definition: Any) -> bool:
    """Whether a class or a function is the library's own."""
    return definition.__module__.partition(".")[0] == __name__.partition(".")[0]


Conditions: TypeAlias = tuple[Requirement, ...]
"""Requirements that `bind` worked out, kept in the stepper so that `solve` sees traced ones."""
