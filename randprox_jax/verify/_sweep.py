"""One compiled call over a grid of problems, settings and seeds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._core import dtypes, tree
from .._core.checks import is_valid, require_count, require_scalar
from .._core.devices import on_host
from .._core.shapes import describe, leading_length
from .._core.types import Index, Numbers, Scalar
from .._optimality import OptimalityCheck
from ..problem import Problem
from ..solvers import Solver, State, Stepper, Work
from ._arguments import require_key
from ._curves import Curves
from ._devices import as_optional_mesh, padded_count, spread

Build = Callable[..., tuple[Problem, Solver]]

_RECORDS = 50
# Seconds that a sweep runs before its bar appears.
_PATIENCE = 2.0


def sweep(
    build: Build,
    grid: Mapping[str, Numbers],
    *,
    key: PRNGKeyArray,
    seeds: int,
    steps: int | Sequence[int],
    error: Callable[[Stepper, State], Scalar] | None = None,
    x0: Numbers | None = None,
    u0: Numbers | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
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
        x0: the starting point; zero by default.
        u0: the starting multiplier.
        progress: whether a sweep that runs for more than two seconds shows a progress bar.
        mesh: devices to share the runs, split by seed or along one name of the grid.
    """
    key, seeds, times = require_key(key), require_count("seeds", seeds), _times(steps)
    values = _values(grid)
    start = dtypes.as_inexact((x0, u0))
    with _DISPLAY:
        arguments = build, tuple(values.items()), key, seeds, times, error or _residual, start
        outcome = _run(*arguments, bool(progress), as_optional_mesh(mesh))
        (errors, work), is_sound = jax.tree.map(on_host, outcome)
        jax.effects_barrier()
    if not np.all(is_sound):
        _raise_at(build, values, np.unravel_index(np.argmin(is_sound), is_sound.shape)[:-1])
    labels = {name: _labels(value) for name, value in values.items()}
    return Curves({**labels, "seed": np.arange(seeds), "steps": times}, errors, *work)


def _times(steps: Any) -> np.ndarray:
    if np.ndim(steps) == 0:
        steps = np.linspace(0, require_count("steps", steps), _RECORDS + 1)
        steps = np.unique(steps.round().astype(int))
    times = np.asarray(steps)
    is_listed = times.ndim == 1 and times.size > 0 and np.issubdtype(times.dtype, np.integer)
    if not (is_listed and times[0] >= 0 and times[-1] < 2**31 and np.all(times[1:] > times[:-1])):
        raise ValueError(f"steps must be a count or increasing integers below 2^31, got {steps}")
    return times.astype(np.int32)


def _values(grid: Any) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict of values by name, got {type(grid).__name__}")
    values = {}
    for name, value in grid.items():
        if name in ("seed", "steps"):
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


def _bound(build: Build, values: dict[str, Any]) -> Stepper:
    built = build(**values)
    match built:
        case (Problem() as problem, Solver() as solver):
            return solver.bind(problem)
    raise TypeError(f"build must return a problem and a solver, got {built!r:.60}")


def _raise_at(build: Build, values: dict[str, Any], place: Sequence[Any]) -> None:
    """Build the point that was refused again, with concrete numbers, to learn why."""
    indices = dict(zip(values, map(int, place), strict=True))
    point = {name: jax.tree.map(lambda a, i=i: a[i], values[name]) for name, i in indices.items()}
    try:
        _bound(build, point)
    except ValueError as error:
        raise ValueError(f"At the grid's indices {indices}: {error}") from None
    raise ValueError(f"At the grid's indices {indices}, a number is outside its range")


def _residual(stepper: Stepper, state: State) -> Scalar:
    v = state.v if hasattr(state, "v") else stepper.problem.K.adjoint(state.u)
    trial = OptimalityCheck.of(stepper.problem).trial(
        state.x, state.u, v, *stepper.trial_steps(state)
    )
    return jnp.maximum(tree.norm(trial.primal.value), tree.norm(trial.dual.value))


@eqx.filter_jit
def _run(
    build: Build,
    grid: tuple[tuple[str, Any], ...],
    key: PRNGKeyArray,
    seeds: int,
    times: Any,
    error: Callable[[Stepper, State], Scalar],
    start: tuple[Any, Any],
    progress: bool,
    mesh: Mesh | None,
) -> tuple[tuple[Array, Work], Array]:
    names = [name for name, _ in grid]
    spans = jnp.concatenate([0 * times[:1], times[:-1]]), times

    def at_point(*arguments: Any) -> tuple[tuple[Array, Work], Array]:
        *values, numbers = arguments
        stepper = _bound(build, dict(zip(names, values, strict=True)))

        def run_seed(seed: Index) -> tuple[Array, Work]:
            def record(carry: tuple[State, Work], span: tuple[Index, Index]) -> Any:
                own = jax.random.fold_in(key, seed)
                state, work = stepper.run(carry[0], own, span[1] - span[0], span[0])
                state, work = stepper.refresh(state), tree.add(carry[1], work)
                require_scalar("The value of error", measured := error(stepper, state))
                if progress:
                    jax.debug.callback(_DISPLAY.show, span[1], times[-1])
                return (state, work), (measured, work)

            spent = tree.add(Work.none(), stepper.initial_work)
            return lax.scan(record, (stepper.init(*start), spent), spans)[1]

        return jax.vmap(run_seed)(numbers), jnp.full(len(numbers), is_valid(stepper))

    # One map for each axis, so that data are never repeated along the others.
    mapped, axes = at_point, [*(values for _, values in grid), jnp.arange(seeds)]
    for axis in reversed(range(len(names))):
        mapped = jax.vmap(mapped, tuple(0 if i == axis else None for i in range(len(axes))))
    # The devices share the axis that leaves them least idle.
    lengths = np.array([leading_length(values) for values in axes])
    at = int(np.argmin([padded_count(length, mesh) / length for length in lengths]))
    return spread(lambda own: mapped(*axes[:at], own, *axes[at + 1 :]), axes[at], mesh, at)


class _Display:
    """The bar of the sweep that is running. One serves all, so that none compiles again."""

    def __init__(self) -> None:
        self.bar: Any = None

    def show(self, done: Array, total: Array) -> None:
        from tqdm.auto import tqdm

        if self.bar is None:
            self.bar = tqdm(total=int(total), desc="sweep", unit="step", delay=_PATIENCE)
        self.bar.update(max(int(done) - self.bar.n, 0))

    def __enter__(self) -> None:
        self.bar = None

    def __exit__(self, *error: Any) -> None:
        if self.bar is not None:
            self.bar.close()


_DISPLAY = _Display()
