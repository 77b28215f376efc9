"""Experiments: a grid of problems and settings, or several methods on one problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._core import dtypes
from .._core.checks import require_count, shown
from .._core.shapes import describe, leading_length
from .._core.types import Numbers
from ..problem import Problem
from ..solvers import Solver, Stepper
from ._arguments import as_start, as_stepper, require_key, require_problem
from ._curves import RESERVED, Curves
from ._devices import as_optional_mesh
from ._experiment import Experiment, Metric, Records, run_all
from ._reference import residual

Build = Callable[..., tuple[Problem, Solver]]
Steps = int | Sequence[int]

_RECORDS = 50


def sweep(
    build: Build,
    grid: Mapping[str, Numbers],
    *,
    key: PRNGKeyArray,
    seeds: int,
    steps: Steps,
    error: Metric | None = None,
    x0: Numbers | None = None,
    u0: Numbers | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    metrics: Mapping[str, Metric] | None = None,
    memory: float | None = None,
) -> Curves:
    """Run every combination of the grid's values with every seed, and record error and work.

    Seed i takes the steps of `advance(start, fold_in(key, i), t)` at every point of the grid, so
    settings are compared on the same random numbers. What a step skips stays skipped, though a
    batch takes as many expensive steps as its busiest member.

    Args:
        build: takes one value for each name of the grid, as keywords, and returns a problem and a
            solver. The values are traced, so they may be any numbers but no shapes.
        grid: by name, the values along a leading axis: numbers, the data of problems, or keys
            to draw those from. Integers arrive as floats.
        key: the only source of randomness.
        seeds: the number of runs at each point.
        steps: the length of a run, which is recorded at 50 even intervals; or the increasing step
            numbers to record.
        error: `error(stepper, state)`. By default the larger of the optimality residuals that
            `solve` reports. Its own work is not counted.
        x0: the starting point; by default the problem's own.
        u0: the starting multiplier.
        progress: whether a sweep that runs for more than two seconds shows a progress bar.
        mesh: devices to share the runs, split by seed or along one name of the grid.
        metrics: more functions like `error` to record, by name.
        memory: the bytes of working memory that runs may take together; more runs go in chunks.
            By default half of an accelerator's, or 1 GiB.

    Examples:
        >>> def build(p):
        ...     f = fn.SquaredNorm([1.0, 0.1], [3.0, 5.0])
        ...     return rp.Problem(f=f, h=fn.L1Norm()), rp.ProxSkip(p)
        >>> grid, key = {"p": [0.1, 0.5]}, jax.random.key(0)
        >>> rp.verify.sweep(build, grid, key=key, seeds=4, steps=100).error.shape
        (2, 4, 51)
    """
    values, seeds = _values(grid), require_count("seeds", seeds)
    named, times = _metrics(error, metrics, values), _times(steps)
    shared = as_start(x0, u0), bool(progress), as_optional_mesh(mesh)
    experiment = Experiment(eqx.Partial(_built, build), require_key(key), times, named, *shared)
    records = _records(experiment, values, seeds, memory, "sweep")
    return _curves({}, values, named, times, times, records)


def compare(
    problem: Problem,
    methods: Mapping[str, Solver | Stepper | Callable[..., Solver]],
    *,
    key: PRNGKeyArray,
    seeds: int,
    steps: Steps | Mapping[str, Steps],
    grid: Mapping[str, Numbers] | None = None,
    error: Metric | None = None,
    x0: Numbers | None = None,
    u0: Numbers | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    metrics: Mapping[str, Metric] | None = None,
    memory: float | None = None,
) -> Curves:
    """Run several methods on one problem with the same seeds, and record error and work.

    The curves have a first axis, "method". The arguments that are not listed are those of `sweep`.

    Args:
        problem: what all of them solve.
        methods: by name, a solver, a stepper for this problem, or a function that takes one value
            for each name of the grid, as keywords, and returns a solver.
        steps: as in `sweep`, or that for each method by name, since their steps differ in cost.
        grid: by name, the values to try, such as step sizes. `Curves.best` selects among them. A
            method that is not a function runs once, and has the same curves for all values.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> methods, key = {"rare": rp.ProxSkip(0.1), "often": rp.ProxSkip(0.5)}, jax.random.key(0)
        >>> curves = rp.verify.compare(problem, methods, key=key, seeds=4, steps=100)
        >>> curves.at(method="rare").error.shape
        (4, 51)
    """
    problem = require_problem(problem).shaped_by(x0)
    if not (isinstance(methods, Mapping) and methods and all(isinstance(n, str) for n in methods)):
        raise TypeError(f"methods must be a dict of solvers by name, got {shown(methods)}")
    values, seeds = _values({} if grid is None else grid, RESERVED), require_count("seeds", seeds)
    named, times = _metrics(error, metrics, values), _times_by_method(steps, list(methods))
    shared = as_start(x0, u0), bool(progress), as_optional_mesh(mesh)
    # A mistake in the last method should not wait for the runs of the first.
    plans = {name: _plan(name, problem, method, values) for name, method in methods.items()}
    lengths, parts = [leading_length(own) for own in values.values()], []
    for (name, (make, own)), own_times in zip(plans.items(), times, strict=True):
        experiment = Experiment(make, require_key(key), own_times, named, *shared)
        records = _records(experiment, own, seeds, memory, name)
        missing = lengths[len(own) :]
        parts.append(jax.tree.map(lambda a, n=missing: np.broadcast_to(a, (*n, *a.shape)), records))
    labels = times[0] if np.all(times == times[0]) else np.arange(times.shape[1])
    steps_taken = times.reshape(len(times), *(1,) * (len(values) + 1), -1)
    records = jax.tree.map(lambda *arrays: np.stack(arrays), *parts)
    return _curves({"method": np.array(list(methods))}, values, named, labels, steps_taken, records)


def _plan(
    name: str, problem: Problem, method: Any, values: dict[str, Any]
) -> tuple[Callable[..., Stepper], dict[str, Any]]:
    """What makes a method's stepper, and the grid that it runs on."""
    try:
        if isinstance(method, Solver | Stepper | type) or not (callable(method) and values):
            return eqx.Partial(_itself, as_stepper(problem, method)), {}
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None
    return eqx.Partial(_tuned, problem, method), values


def _itself(stepper: Stepper) -> Stepper:
    return stepper


def _tuned(problem: Problem, method: Callable[..., Solver], /, **values: Any) -> Stepper:
    if not isinstance(solver := method(**values), Solver):
        raise TypeError(f"A function in methods must return a solver, got {shown(solver)}")
    return solver.bind(problem)


def _built(build: Build, /, **values: Any) -> Stepper:
    built = build(**values)
    match built:
        case (Problem() as problem, Solver() as solver):
            return solver.bind(problem)
    raise TypeError(f"build must return a problem and a solver, got {built!r:.60}")


def _records(
    experiment: Experiment, values: dict[str, Any], seeds: int, memory: float | None, label: str
) -> Records:
    if memory is not None and not (isinstance(memory, int | float) and memory > 0):
        raise ValueError(f"memory must be a number of bytes above 0, got {shown(memory)}")
    records = run_all(experiment, values, seeds, memory, label)
    if np.all(records.is_valid):
        return records
    # The point that was refused is built again, with concrete numbers, to learn why.
    place = np.unravel_index(np.argmin(records.is_valid), records.is_valid.shape)
    indices = dict(zip(values, map(int, place[:-1]), strict=True))
    point = {name: jax.tree.map(lambda a, i=i: a[i], values[name]) for name, i in indices.items()}
    try:
        experiment.make(**point)
    except ValueError as error:
        raise ValueError(f"{label}: At the grid's indices {indices}: {error}") from None
    raise ValueError(f"{label}: At the grid's indices {indices}, a number is outside its range")


def _curves(
    first_axes: dict[str, np.ndarray],
    values: dict[str, Any],
    named: tuple[tuple[str, Metric], ...],
    step_labels: np.ndarray,
    steps: np.ndarray,
    records: Records,
) -> Curves:
    axes = first_axes | {name: _labels(value) for name, value in values.items()}
    axes |= {"seed": np.arange(records.diverged.shape[-1]), "steps": step_labels}
    metrics = dict(zip(dict(named), records.metrics, strict=True))
    counts = {"steps": np.broadcast_to(steps, metrics["error"].shape), **records.work._asdict()}
    return Curves(axes, metrics, counts, records.diverged, {})


def _metrics(error: Any, metrics: Any, values: dict[str, Any]) -> tuple[tuple[str, Metric], ...]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping):
        raise TypeError(f"metrics must be a dict of functions by name, got {shown(metrics)}")
    if taken := [name for name in metrics if name in (*RESERVED, *values)]:
        raise ValueError(f"metrics cannot have the name {taken[0]!r}, which is in use")
    named = ("error", residual if error is None else error), *metrics.items()
    for name, metric in named:
        if not callable(metric):
            raise TypeError(f"{name} must be a function of (stepper, state), got {shown(metric)}")
    return named


def _times_by_method(steps: Any, names: list[str]) -> np.ndarray:
    """The step numbers to record, in a row for each method."""
    if not isinstance(steps, Mapping):
        return np.tile(_times(steps), (len(names), 1))
    if set(steps) != set(names):
        raise ValueError(f"steps must name the methods {names}, got {list(steps)}")
    own = [steps[name] for name in names]
    records = min(len(_times(each)) for each in own) - 1
    rows = [_times(each, records) for each in own]
    if len(lengths := set(map(len, rows))) > 1:
        raise ValueError(f"Every method needs equally many steps to record, got {sorted(lengths)}")
    return np.stack(rows)


def _times(steps: Any, records: int = _RECORDS) -> np.ndarray:
    if np.ndim(steps) == 0:
        steps = np.linspace(0, require_count("steps", steps), records + 1)
        steps = np.unique(steps.round().astype(int))
    times = np.asarray(steps)
    is_listed = times.ndim == 1 and times.size > 0 and np.issubdtype(times.dtype, np.integer)
    if not (is_listed and times[0] >= 0 and times[-1] < 2**31 and np.all(times[1:] > times[:-1])):
        raise ValueError(f"steps must be a count or increasing integers below 2^31, got {steps}")
    return times.astype(np.int32)


def _values(grid: Any, taken: tuple[str, ...] = ("seed", "steps")) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict of values by name, got {type(grid).__name__}")
    values = {}
    for name, value in grid.items():
        if name in taken:
            raise ValueError(f"grid cannot have the name {name!r}, which labels another axis")
        if isinstance(value, list) or (isinstance(value, tuple) and all(map(np.isscalar, value))):
            value = np.asarray(value)
        values[name] = value if _are_keys(value) else dtypes.as_inexact(value)
        if not leading_length(values[name]):
            raise ValueError(
                f"grid[{name!r}] must list its values along a leading axis, "
                f"got shape {describe(values[name])}"
            )
    return values


def _are_keys(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _labels(value: Any) -> np.ndarray:
    is_numbers = eqx.is_array(value) and value.ndim == 1 and not _are_keys(value)
    return np.asarray(value) if is_numbers else np.arange(leading_length(value) or 0)
