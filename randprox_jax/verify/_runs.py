"""The Monte-Carlo check: what Psi does along many runs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.devices import on_host
from ..solvers import State
from . import _batch
from ._chart import Allowance
from ._claim import Claim
from ._compile import unoptimized, vectorized
from ._intervals import CERTAIN, LIKELY, margin
from ._threads import map_on_cores

# On one device, a chunk has at most this many seeds, and its states this many numbers.
_BATCH, _NUMBERS = 512, 1 << 22
_QUANTILE_SEEDS = 1024
_RECORDS_IF_CHEAP, _RECORDS = 1000, 50
_LEVELS = (0.05, 0.5, 0.95)
# A mean that fewer seeds than this carry is likely to lie far below the true one.
_FEWEST_EFFECTIVE = 16
# Runs that update fewer numbers than this end before an optimizing compiler would.
_SHORT = 1 << 22

_follow_briefly, _follow = unoptimized(_batch.follow), vectorized(_batch.follow)


class Sample(NamedTuple):
    """Psi after each number of steps: its moments, its first paths, and one run's states."""

    steps: np.ndarray
    seeds: int
    mean: np.ndarray
    variance: np.ndarray
    paths: list[np.ndarray]
    states: State


def simulate(
    claim: Claim, start: State, key: PRNGKeyArray, seeds: int, steps: int, mesh: Mesh | None = None
) -> Sample:
    """Run the seeds in chunks, and merge the moments of each into running ones."""
    cheap = _batch.is_cheap(claim.stepper, start)
    records = min(steps, _RECORDS_IF_CHEAP if cheap else _RECORDS)
    times = np.linspace(0, steps, records + 1).round().astype(np.int32)
    most = min(max(_NUMBERS // tree.size(start), 1), _BATCH) * (1 if mesh is None else mesh.size)
    # Every seed of a deterministic method takes the same path.
    seeds = seeds if claim.stepper.is_random else 1
    size = -(-seeds // -(-seeds // most))
    follow = _follow_briefly if seeds * steps * tree.size(start) < _SHORT else _follow

    def chunk(done: int) -> tuple[int, np.ndarray, State]:
        numbers = np.arange(done, done + size, dtype=np.uint32)
        values, visited = follow(claim, start, key, numbers, times, cheap, mesh)
        return done, on_host(values).astype(float, copy=False)[:, : seeds - done], visited

    # XLA itself spreads larger steps over the cores, and a mesh needs its calls in order.
    each: Any = map_on_cores if cheap and mesh is None and seeds > size else map
    mean, squares, paths, states = np.zeros(len(times)), np.zeros(len(times)), [], None
    for done, values, visited in each(chunk, range(0, seeds, size)):
        states = visited if done == 0 else states
        paths += [values] if done < _QUANTILE_SEEDS else []
        with np.errstate(all="ignore"):
            count, own = values.shape[1], values.mean(axis=1)
            spread = np.maximum(np.einsum("ts,ts->t", values, values) - count * own**2, 0)
            squares += spread + (own - mean) ** 2 * done * count / (done + count)
            mean = (done * mean + count * own) / (done + count)
    variance = squares / max(seeds - 1, 1)
    return Sample(times, seeds, mean, variance, paths, jax.tree.map(on_host, states))


@dataclasses.dataclass(frozen=True)
class Runs:
    """Psi along the runs. The arrays have an entry for each of `steps`.

    Attributes:
        seeds: the number of runs; 1 for a deterministic method.
        lower, upper: an interval of about 95% for the mean. Its upper end can be trusted only up
            to `reliable_steps`.
        quantiles: by level, from the first 1024 seeds or so.
        bound: rate^t Psi_0, plus the accumulated noise.
        floor: the level at which Psi is only rounding and the error of the reference.
        reliable_steps: how long the mean stays above the floor and rests on enough seeds.
        fitted_rate: the rate of the mean over the later half of those steps; NaN if too few.
        exceeds_bound_at: the first step at which the mean is certainly above the bound, or None.
    """

    seeds: int
    steps: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    quantiles: dict[float, np.ndarray]
    bound: np.ndarray
    floor: np.ndarray
    reliable_steps: int
    fitted_rate: float
    exceeds_bound_at: int | None


@np.errstate(all="ignore")
def judge_runs(
    sample: Sample, rate: float, noise: float, allowance: Allowance, is_random: bool
) -> tuple[Runs, list[str]]:
    """The runs beside their bound, and a note on where they stop being informative."""
    t, mean, seeds = sample.steps.astype(float), sample.mean, sample.seeds

    def bound_for(rate: float) -> np.ndarray:
        summed = t if rate == 1 else (1 - rate**t) / (1 - rate)
        return rate**t * mean[0] + noise * summed

    def width(surprise: float) -> Any:
        return margin(mean, sample.variance, seeds, surprise) if is_random else 0.0

    # The error of each step lives on for as long as the root of Psi takes to forget it.
    memory = np.minimum(t, 2 / np.float64(1 - rate))
    floor = allowance.at(0.0, age=memory)
    highest = bound_for(rate + 4 * float(allowance.relative))
    highest += allowance.at(np.abs(highest), age=t * memory)
    exceeds = mean - width(CERTAIN) > highest
    effective = seeds / (1 + sample.variance / mean**2)
    is_resolved = mean > floor
    is_carried = effective >= (_FEWEST_EFFECTIVE if is_random else 0)
    count = int(np.argmin(np.append(is_resolved & is_carried, False)))
    last = int(t[max(count - 1, 0)])
    notes = []
    if count < len(t) and not np.isfinite(mean[count]):
        notes.append(f"Psi is not finite in some run at step {t[count]:,.0f}.")
    elif count < len(t) and not is_resolved[count]:
        notes.append(f"The runs reach the rounding floor at step {t[count]:,.0f}.")
    elif count < len(t):
        notes.append(
            f"After step {last:,} fewer than {_FEWEST_EFFECTIVE} seeds carry the mean of Psi, so "
            "the runs cannot decide there: the true mean may be far above it."
        )
    later = slice((count - 1) // 2, count)
    fitted = np.exp(np.polyfit(t[later], np.log(mean[later]), 1)[0]) if count > 1 else np.nan
    levels = np.quantile(np.concatenate(sample.paths, axis=1), _LEVELS, axis=1, method="nearest")
    return Runs(
        seeds=seeds,
        steps=sample.steps,
        mean=mean,
        lower=np.maximum(mean - width(LIKELY), np.minimum(mean, 0)),
        upper=mean + width(LIKELY),
        quantiles=dict(zip(_LEVELS, levels, strict=True)),
        bound=bound_for(rate),
        floor=floor,
        reliable_steps=last,
        fitted_rate=float(fitted),
        exceeds_bound_at=int(t[np.argmax(exceeds)]) if exceeds.any() else None,
    ), notes
