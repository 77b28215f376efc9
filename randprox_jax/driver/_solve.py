"""The entrance: checking what `solve` is given, and raising when it fails."""

import dataclasses
import functools
import os
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core import dtypes
from .._core.checks import as_optional_key, is_concrete, require_count, require_scalar, shown
from .._core.networks import weights_only
from .._core.types import Index, Numbers
from .._core.xla.staging import entry_point, is_transformed
from .._optimality import Tolerance
from ..auto import Auto
from ..checkpoint import Checkpoint
from ..problem import Groups, Problem, merged, parted
from ..solvers import Solver, State
from ._adjoints import Adjoint, ImplicitAdjoint
from ._call import Call
from ._loop import Settings
from ._result import Result, SolveError
from ._segmented import Watch
from ._solution import Pair, Solution

_HISTORY_SIZE = 256


@entry_point
def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    key: PRNGKeyArray | None = None,
    x0: Numbers | None = None,
    u0: Numbers | None = None,
    state: State | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | Index | None = None,
    throw: bool = True,
    adjoint: Adjoint = ImplicitAdjoint(),  # noqa: B008
    history: bool | int = False,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    callback: Callable[[Solution], Any] | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Minimize f(x) + g(x) + h(Kx), until the residuals and the estimated error are small.

    Args:
        problem: what to solve.
        solver: the method; by default `Auto`, which chooses and tunes one.
        key: the only source of randomness. A random method needs one.
        x0: the starting point; zero by default.
        u0: the starting multiplier, shaped like Kx; zero by default.
        state: the `state` of an earlier solution, to go on from, in place of x0 and u0.
        rtol: the tolerance on each residual, relative to the size of its terms. By default 1e-7 in
            float64 and 1e-5 in float32.
        atol: an absolute tolerance that is added to it; 0 by default.
        max_steps: by default 100,000 steps or 10,000 passes over the blocks, whichever is more.
        throw: whether failure raises. If not, look at `result`; each member of a batch has its own.
        adjoint: how the solution is differentiated: `ImplicitAdjoint` or `UnrolledAdjoint`.
        history: True to record up to 256 checks, or the number to record.
        progress: whether to show a progress bar.
        checkpoint: a folder, or an `rp.Checkpoint`, in which progress is saved every minute, on
            Ctrl-C and at the end. If it holds a save, the solve goes on from there, and not from
            x0, u0 or state. Not under `jit`, `vmap` or `grad`.
        callback: called at each check with what would be returned if the solve stopped there. It
            stops the solve by returning True.
        time_limit: the seconds, compilation included, after which the next check stops it.
            Either way the result is `stopped`, with the best point so far, and nothing is raised.
            Neither works under `jit`, `vmap` or `grad`.

    Raises:
        SolveError: if the solve fails and `throw` is true. Under `jit` or `vmap` the error is
            JAX's or Equinox's, with the same message.
        CheckpointError: if the checkpoint is damaged, is another solve's, or cannot be written.

    Examples:
        >>> solution = rp.solve(rp.models.lasso(np.eye(2), np.array([3.0, 0.5]), 1.0))
        >>> print(solution.success, np.round(solution.x, 2))
        True [2. 0.]
    """
    watch = _as_watch(callback, time_limit)
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an `rp.Problem`, got {type(problem).__name__}")
    solver = Auto() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a method such as `rp.RandProx()`, got {shown(solver)}")
    if not isinstance(adjoint, Adjoint):
        raise TypeError(
            f"adjoint must be `rp.ImplicitAdjoint()` or `rp.UnrolledAdjoint()`, "
            f"got {shown(adjoint)}"
        )
    if state is not None and (x0 is not None or u0 is not None):
        raise ValueError("Pass either `state`, or `x0` and `u0`, not both")
    problem = problem.shaped_by(x0 if state is None else getattr(state, "x", None))
    asked: tuple[Any, ...] = rtol, atol, max_steps, history, progress, adjoint.may_stall
    if all(own is None or type(own) in (bool, int, float) for own in asked):
        settings = _remembered_settings(dtypes.has_64_bits(), problem.dtype, *asked)
    else:
        settings = _settings(problem.dtype, *asked)
    key, start = as_optional_key(key), dtypes.as_inexact((weights_only(x0), u0))
    solver, groups = solver.prepare(problem, key is not None)
    given, checkpoint = problem, _as_checkpoint(checkpoint)
    is_from_pair = isinstance(state, Pair)
    if isinstance(state, Pair):
        start, state = (state.x, state.u), None
    if groups is not None:
        problem, u0 = merged(problem, start[1], groups)
        start = start[0], u0
    whole = problem
    if state is None and not is_transformed():
        problem = solver.condensed(problem, settings.tolerance.rtol)
    call = Call.of(problem, solver, adjoint, settings, key, start, state)
    if not is_transformed():
        # The state of a condensed problem would not fit the whole one.
        form = solver, groups, problem is not whole
        if callback is not None:
            watch = Watch(lambda own: callback(_as_given(own, *form)), watch.deadline)
        solution = _as_given(call.run_now(watch, checkpoint, given), *form)
        return _raise_on_failure(solution) if throw else solution
    solution, run = call.run_transformed(bool(throw))
    solution = adjoint.attach(_raise_on_failure(solution) if throw else solution, run)
    # A loop that carries the state needs it back in the same form.
    return _as_given(solution, solver, groups, is_from_pair)


def _as_given(solution: Solution, solver: Solver, groups: Groups | None, as_pair: bool) -> Solution:
    if not solver.is_automatic:
        solution = dataclasses.replace(solution, method=solver.as_written())
    if groups is not None and solution.u is not None:
        u, tau = (parted(parts, groups) for parts in (solution.u, solution.tau))
        solution = dataclasses.replace(solution, u=u, tau=tau)
    if as_pair:
        solution = dataclasses.replace(solution, state=Pair(solution.x, solution.u))
    return solution


def _as_watch(callback: Any, time_limit: Any) -> Watch:
    if callback is None and time_limit is None:
        return Watch()
    if is_transformed():
        raise ValueError(
            "callback and time_limit need the host between checks, so they cannot be inside `jit`, "
            "`vmap`, `grad` or the like. Use max_steps there."
        )
    if not (callback is None or callable(callback)):
        raise TypeError(
            f"callback must be a function of the solution so far, got {shown(callback)}"
        )
    if time_limit is None:
        return Watch(callback)
    require_scalar("time_limit", time_limit)
    if not time_limit >= 0:
        raise ValueError(f"time_limit must be at least 0 seconds, got {time_limit}")
    return Watch(callback, time.monotonic() + float(time_limit))


def _as_checkpoint(checkpoint: Any) -> Checkpoint | None:
    if checkpoint is None:
        return None
    if is_transformed():
        raise ValueError(
            "A solve with a checkpoint writes files as it runs, so it cannot be inside `jit`, "
            "`vmap`, `grad` or the like. Solve outside them first. To differentiate, solve again "
            "inside, without a checkpoint and with state=solution.state."
        )
    return checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)


def _settings(
    dtype: np.dtype,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    history: Any,
    progress: bool,
    may_stall: bool,
) -> Settings:
    tolerance = Tolerance.of(rtol, atol, dtype)
    if isinstance(max_steps, float) and max_steps.is_integer():
        max_steps = int(max_steps)
    if max_steps is not None and not isinstance(max_steps, jax.Array):
        most = np.iinfo(jnp.result_type(int)).max - 2**16
        max_steps = np.asarray(min(require_count("max_steps", max_steps, least=0), most))
    if max_steps is not None:
        require_scalar("max_steps", max_steps)
        max_steps = max_steps.astype(jnp.result_type(int))
    size = (
        _HISTORY_SIZE if history is True else require_count("history", history, 2) if history else 0
    )
    return Settings(tolerance, max_steps, size, bool(progress), may_stall)


@functools.lru_cache(maxsize=64, typed=True)
def _remembered_settings(has_64_bits: bool, *asked: Any) -> Settings:
    return _settings(*asked)


def _raise_on_failure(solution: Solution) -> Solution:
    is_known = is_concrete(solution.result)
    if is_known and int(solution.result) in (Result.converged, Result.stopped):
        return solution
    advice = "Pass throw=False to get the result instead of an error."
    messages = [f"The solve ended with {code.name}. {code.message} {advice}" for code in Result]
    if not is_known:
        messages[Result.max_steps] += f" {solution.failure_note}".rstrip()
        failure = eqxi.unvmap_max(solution.result)
        return eqx.branched_error_if(solution, ~solution.success, failure, messages)
    raise SolveError(f"{messages[int(solution.result)]}\n{solution}", solution)
