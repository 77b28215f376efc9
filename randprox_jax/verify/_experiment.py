"""Running one method over a grid and seeds, in as few compiled calls as memory allows."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._core import tree
from .._core.checks import is_valid, require_scalar
from .._core.devices import on_host
from .._core.precision import at_full_precision
from .._core.shapes import leading_length
from .._core.types import Index, Scalar
from ..solvers import State, Stepper, Work
from ._devices import padded_count, spread
from ._progress import DISPLAY

Metric = Callable[[Stepper, State], Scalar]

# The memory that runs may share where the device does not tell how much it has.
_BYTES = 1 << 30
# A run has diverged if its error ends this far above its start, and above its whole first half.
_GROWTH, _LATE_GROWTH = 1e3, 10


class Experiment(NamedTuple):
    """What is the same for every run of a method.

    Attributes:
        make: gives the stepper for one value of each name of the grid.
        metrics: by name, the first being the error.
    """

    make: Callable[..., Stepper]
    key: PRNGKeyArray
    times: Any
    metrics: tuple[tuple[str, Metric], ...]
    start: tuple[Any, Any]
    progress: bool
    mesh: Mesh | None


class Records(NamedTuple):
    """Arrays with an axis for each name of the grid and the seeds; some also for the steps."""

    metrics: tuple[Any, ...]
    work: Work
    diverged: Any
    is_valid: Any


def run_all(
    experiment: Experiment, grid: dict[str, Any], seeds: int, memory: float | None, label: str
) -> Records:
    """The records of every combination of the grid's values with every seed."""
    names, axes = tuple(grid), [*grid.values(), np.arange(seeds, dtype=np.uint32)]
    lengths = [leading_length(axis) or 0 for axis in axes]

    def chunk(corner: Sequence[int], sizes: Sequence[int]) -> list[Any]:
        return list(map(_part, axes, corner, sizes))

    sizes, allowed = lengths, _free_bytes() if memory is None else memory
    run: Any = _run
    while True:
        program = run.lower(experiment, names, chunk([0] * len(axes), sizes)).compile()
        usage, runs = program.compiled.memory_analysis(), math.prod(sizes)
        needed = 0 if usage is None else usage.temp_size_in_bytes
        if needed <= allowed or runs == 1:
            break
        sizes = _chunk_sizes(lengths, int(runs * min(allowed / needed, 0.5)))
    starts = [range(0, n, size) for n, size in zip(lengths, sizes, strict=True)]
    corners, steps, parts = list(itertools.product(*starts)), int(experiment.times[-1]), []
    with DISPLAY.of(label, steps * len(corners)) as display:
        for corner in corners:
            parts.append(jax.tree.map(on_host, program(experiment, names, chunk(corner, sizes))))
            jax.effects_barrier()
            display.before += steps

    def assemble(*arrays: np.ndarray) -> np.ndarray:
        whole = np.empty((*lengths, *arrays[0].shape[len(lengths) :]), arrays[0].dtype)
        for corner, array in zip(corners, arrays, strict=True):
            place = whole[tuple(map(slice, corner, np.add(corner, sizes)))]
            place[...] = array[tuple(map(slice, place.shape))]
        return whole

    return jax.tree.map(assemble, *parts)


def _part(values: Any, start: int, size: int) -> Any:
    """So many values. The last chunk repeats its last one, so that all have one shape."""
    length = leading_length(values) or 0
    places = np.minimum(np.arange(start, start + size), length - 1)
    return values if size == length else jax.tree.map(lambda a: a[places], values)


def _free_bytes() -> float:
    stats = jax.local_devices()[0].memory_stats() or {}
    # Every process must choose the same chunks, so what is in use cannot count.
    return stats["bytes_limit"] / 2 if "bytes_limit" in stats else _BYTES


def _chunk_sizes(lengths: list[int], runs: int) -> list[int]:
    """Even chunks of at most so many runs, which keep the seeds together as long as they can."""
    sizes = []
    for length in reversed(lengths):
        sizes.append(math.ceil(length / math.ceil(length / max(runs, 1))))
        runs //= sizes[-1]
    return sizes[::-1]


@eqx.filter_jit
@at_full_precision
def _run(experiment: Experiment, names: tuple[str, ...], axes: list[Any]) -> Records:
    def at_point(*arguments: Any) -> Records:
        *values, seeds = arguments
        stepper = experiment.make(**dict(zip(names, values, strict=True)))
        return jax.vmap(lambda seed: _run_seed(experiment, stepper, seed))(seeds)

    # One map for each axis, so that data are never repeated along the others.
    mapped = at_point
    for axis in reversed(range(len(names))):
        mapped = jax.vmap(mapped, tuple(0 if i == axis else None for i in range(len(axes))))
    # The devices share the axis that leaves them least idle.
    mesh, lengths = experiment.mesh, [leading_length(values) or 0 for values in axes]
    at = int(np.argmin([padded_count(length, mesh) / length for length in lengths]))
    return spread(lambda own: mapped(*axes[:at], own, *axes[at + 1 :]), axes[at], mesh, at)


def _run_seed(experiment: Experiment, stepper: Stepper, seed: Index) -> Records:
    key = jax.random.fold_in(experiment.key, seed)

    def measure(name: str, metric: Metric, state: State) -> Scalar:
        require_scalar(f"The value of {name}", value := metric(stepper, state))
        return value

    def record(carry: tuple[State, Work], span: tuple[Index, Index]) -> Any:
        state, work = stepper.run(carry[0], key, span[1] - span[0], span[0])
        state, work = stepper.refresh(state), tree.add(carry[1], work)
        if experiment.progress:
            jax.debug.callback(DISPLAY.show, span[1])
        return (state, work), (tuple(measure(*named, state) for named in experiment.metrics), work)

    # One more record, of the start, tells whether the error has grown.
    times = jnp.concatenate([jnp.zeros(2, experiment.times.dtype), experiment.times])
    first = stepper.init(*experiment.start), stepper.initial_work.at_start()
    (last, _), records = lax.scan(record, first, (times[:-1], times[1:]))
    diverged = _has_grown(records[0][0], times[1:]) | ~tree.every(jnp.isfinite, last.x)
    metrics, work = jax.tree.map(lambda a: a[1:], records)
    work = stepper.reported(work)
    return Records(metrics, work, diverged, is_valid(stepper))


def _has_grown(error: Array, times: Array) -> Array:
    size = jnp.abs(error)
    early = jnp.max(jnp.where(times <= times[-1] // 2, size, 0))
    is_rising = (size[-1] > _LATE_GROWTH * early) | jnp.isinf(size[-1])
    return jnp.isnan(size[-1]) | ((size[0] > 0) & (size[-1] > _GROWTH * size[0]) & is_rising)
