"""One call of `solve`, and where it runs: in one program, in segments, or on the host."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.checks import all_requirements
from .._core.xla.staging import is_transformed
from .._optimality import is_newton_cheap, is_plain_denoising
from ..checkpoint import Checkpoint
from ..problem import (
    Problem,
    Structure,
    by_types,
    with_band,
    with_band_of_short_signal,
    with_host_factor,
)
from ..solvers import Solver, SparseInteriorPoint, State
from ._adjoints import Adjoint, Run
from ._adjoints._base import known, without_tangents
from ._loop import Settings
from ._run import first_state, run_from, run_loop
from ._segmented import (
    AnySegments,
    HostSegments,
    Segments,
    Watch,
    run_watched,
    run_with_checkpoints,
)
from ._solution import Solution


@dataclasses.dataclass(frozen=True)
class Call:
    """The checked arguments. `method` is the solver's method on the host, if it takes one."""

    problem: Problem
    solver: Solver
    adjoint: Adjoint
    settings: Settings
    key: PRNGKeyArray | None
    start: tuple[Any, Any]
    state: State | None
    method: SparseInteriorPoint | None = None

    @classmethod
    def of(cls, *arguments: Any) -> "Call":
        call = cls(*arguments)
        problem, solver, state = call.problem, call.solver, call.state
        if (method := call._host_method()) is None:
            return dataclasses.replace(call, problem=with_band(problem, solver.is_on_cpu(problem)))
        start = call.start if state is None else (state.x, state.u)
        return dataclasses.replace(call, start=start, state=None, method=method)

    def run_now(self, watch: Watch, checkpoint: Checkpoint | None, given: Problem) -> Solution:
        """Outside every transformation. Saves belong to the problem as it was `given`."""
        solver, key, start, state = self.solver, self.key, self.start, self.state
        settings = self.settings
        if watch.may_stop:
            settings = dataclasses.replace(settings, may_stop=True)

        def segments() -> AnySegments:
            if self.method is not None:
                return HostSegments(self.method, settings)
            return Segments(solver.bind(self.problem), settings, key)

        rest = settings.progress, start, state
        if checkpoint is not None:
            return run_with_checkpoints(checkpoint, watch, given, solver, key, segments, *rest)
        if settings.progress or watch.may_stop:
            return run_watched(watch, segments(), *rest)
        if self.method is not None:
            return HostSegments(self.method, settings).run(start)
        return run_from(solver.bind(self.problem), settings, key, start, state)

    def run_transformed(self, throw: bool) -> tuple[Solution, Run]:
        """The solution without derivatives, and what the adjoint needs to attach them."""
        problem, settings, key, start = self.problem, self.settings, self.key, self.start
        plain = known(self._numbers())
        if self.method is None:
            stepper = self.adjoint.bind(self.solver, problem)
            if plain is None or (fixed := known(stepper)) is None:
                plain, state = None, self.state
                solution = without_tangents(lambda: run_loop(stepper, settings, key, start, state))
            else:
                with jax.core.eval_context():
                    solution = run_from(fixed, *plain[:4])
            if self.solver.is_on_cpu(problem) and by_types(_is_denoising, problem):
                problem = with_band_of_short_signal(problem)
        else:
            assert plain is not None
            stepper = None
            with jax.core.eval_context():
                for requirement in all_requirements(self.method.problem):
                    requirement.enforce()
                call = dataclasses.replace(self, settings=plain[0], start=plain[2])
                solution = call.run_now(Watch(), None, problem)
            if not is_newton_cheap(Structure(problem)):
                problem = with_host_factor(problem)
        return solution, Run(
            problem=problem,
            solver=self.solver,
            stepper=stepper,
            key=key,
            start=eqx.Partial(first_state, stepper, start, self.state),
            rtol=settings.tolerance.rtol,
            most_steps=int(limit) if isinstance(limit := settings.max_steps, np.ndarray) else None,
            throw=throw,
            is_known=plain is not None and known(self.adjoint) is not None,
        )

    def _numbers(self) -> tuple[Any, ...]:
        return self.settings, self.key, self.start, self.state, self.solver, self.problem

    def _host_method(self) -> SparseInteriorPoint | None:
        if not is_transformed():
            return self.solver.on_host(self.problem)
        if not self.solver.is_automatic or self.adjoint.needs_stepper:
            return None
        if (plain := known(self._numbers())) is None:
            return None
        with jax.core.eval_context():
            return self.solver.on_host(plain[-1])


def _is_denoising(problem: Problem) -> bool:
    return is_plain_denoising(Structure(problem))
