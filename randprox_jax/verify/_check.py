"""The entrance: one call that gathers the evidence and gives a verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.checks import is_concrete, require_count
from .._core.types import Numbers, Scalar
from ..problem import Problem
from ..solvers import Solver, State, Stepper
from ._arguments import as_start, as_stepper, require_key, require_problem
from ._chart import Allowance, Chart
from ._claim import Claim, Overrides
from ._compile import unoptimized
from ._devices import as_optional_mesh
from ._evidence import Evidence, weigh
from ._exact_rate import exact_rate_if_cheap
from ._invariants import UNREACHED, some_draws, to_reachable, unsearched_parts
from ._one_step import Inequality, evaluate, listed, sample_size
from ._reference import Point, Reference, reference_point
from ._report import Report
from ._runs import Sample, judge_runs, simulate
from ._search import Polar, farther, search, start_count
from ._verdict import decide

_ORIGINS = ("search", "random", "runs")
_RUN_STATES, _RANDOM_STATES = 32, 64


def check(
    problem: Problem,
    solver: Solver | Stepper,
    *,
    key: PRNGKeyArray,
    seeds: int = 1024,
    steps: int = 500,
    rate: ArrayLike | None = None,
    lyapunov: Callable[[State, Any], Scalar] | None = None,
    descent: Callable[[State, State, Any], Scalar] | None = None,
    noise: ArrayLike | None = None,
    solution: Any = None,
    x0: Numbers | None = None,
    u0: Numbers | None = None,
    mesh: Mesh | None = None,
) -> Report:
    """Test E[Psi(next) + descent] <= rate * Psi + noise, which should hold from every state.

    The expectation is summed over the outcomes of a step, or sampled if there are too many: at
    states of a run, at random states, and at the worst that a search finds. The mean of Psi over
    many runs is compared with rate^t Psi_0. By default the claim is the stepper's `guarantee`.
    A stepper whose states have invariants declares them by `resume`.

    Args:
        problem: the instance. Small ones are searched best.
        solver: the method, or a stepper for this problem.
        key: the only source of randomness.
        seeds: the number of runs.
        steps: the length of each.
        rate: a rate to test in place of the proven rate and descent term.
        lyapunov: a Psi of your own, `lyapunov(state, solution)`. It needs `rate`.
        descent: a descent term of your own, `descent(state, following, solution)`.
        noise: a constant term of your own.
        solution: a `Solution` or a pair (x, u) to measure from. By default one is computed.
            Either is judged by its optimality residuals, and its error allowed for.
        x0: where the runs start: at zero by default, or at random if zero is the solution.
        u0: the multiplier they start with.
        mesh: devices to share the runs.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> options = {"key": jax.random.key(0), "seeds": 64, "steps": 50}
        >>> rp.verify.check(problem, rp.ProxSkip(0.2), **options).verdict
        'holds'
        >>> rp.verify.check(problem, rp.ProxSkip(0.2), rate=0.5, **options).verdict
        'violated'
    """
    if not is_concrete((problem, solver, key, rate)):
        raise TypeError("check cannot run under jit or vmap. For batches, use `sweep`.")
    seeds, steps = require_count("seeds", seeds), require_count("steps", steps)
    key, own = require_key(key), Overrides(rate, noise, lyapunov, descent)
    problem, mesh = require_problem(problem).shaped_by(x0), as_optional_mesh(mesh)
    stepper = as_stepper(problem, solver)
    point = reference_point(problem, stepper, solution)
    setting = _prepare(problem, stepper, point, lyapunov, descent, as_start(x0, u0), key)
    claim, chart, outcomes, start = setting.claim, setting.chart, setting.outcomes, setting.start
    claimed, added, keeps_descent = own.numbers(claim.guarantee)
    allowance = Allowance(*map(float, chart.allowance))
    run_key, search_key, sample_key, bits = setting.keys

    numbers = jax.device_put((problem.dtype.type(added), keeps_descent))
    inequality, generator = (
        Inequality(claim, chart, *numbers),
        np.random.default_rng(np.asarray(bits)),
    )
    count = start_count(inequality, outcomes)
    starts, others = (Polar.random(generator, n, chart.scales) for n in (count, _RANDOM_STATES))

    def worst_states(searched: Inequality) -> State:
        return jax.device_get(search(searched, outcomes, starts, others, search_key))

    found = worst_states(inequality)
    knows_invariants = claim.is_built_in or claim.declares_invariants
    if x0 is None and u0 is None and float(setting.first_value) <= allowance.at(0.0):
        start = _member(found, count + int(np.argmin(np.abs(others.log_distance))))
        start = start if knows_invariants else stepper.init(start.x)
    sample = simulate(claim, start, run_key, seeds, steps, mesh)
    visited, ages = _along_run(sample)
    origins = np.repeat(_ORIGINS, [count, _RANDOM_STATES, _RUN_STATES])
    ages = np.concatenate([np.zeros(count + _RANDOM_STATES), ages])
    samples = sample_size(start) if outcomes is None else None

    def judge(found: State, allowance: Allowance) -> tuple[State, Evidence]:
        states = jax.tree.map(lambda *parts: np.concatenate(parts), found, visited)
        sides, squares = evaluate(inequality, states, samples or outcomes, sample_key)
        return states, weigh(sides, squares, ages, allowance, claimed, added, samples)

    (states, evidence), gaps = judge(found, allowance), []
    if not claim.is_built_in:
        draws = some_draws(stepper, outcomes, generator, sample_key)
        gaps += unsearched_parts(claim, states, draws)
        is_suspect = not knows_invariants and evidence.violates[origins != "runs"].any()
        if is_suspect and (confined := to_reachable(claim, chart, start, draws, generator)):
            found = worst_states(Inequality(claim, confined, *numbers))
            states, evidence = judge(found, Allowance(*map(float, confined.allowance)))
            gaps.append(UNREACHED)
    if not (gaps or evidence.violates.any()):
        # Where curvature fades, as that of a logistic loss does, the ratio is worst at infinity.
        far = (*judge(worst_states(farther(inequality)), allowance), origins)
        is_new = far[1].counts & (origins != "runs")
        states, evidence, origins = jax.tree.map(
            lambda near, far: np.concatenate([near, far[is_new]]), (states, evidence, origins), far
        )
    runs, run_notes = judge_runs(sample, claimed, added, allowance, setting.is_random)
    is_claimed = rate is not None or bool(claim.guarantee and claim.guarantee.theorem)
    verdict, notes = decide(
        evidence, runs, claimed, is_claimed, chart, float(setting.residual), problem.dtype, gaps
    )
    worst = evidence.worst()
    return Report(
        verdict=verdict,
        statement=own.statement(claim.guarantee),
        rate=claimed,
        noise=added,
        worst_ratio=float(evidence.ratio[worst]),
        worst_interval=(float(evidence.lower[worst]), float(evidence.upper[worst])),
        worst_state=_member(states, worst),
        ratios={name: float(evidence.ratio[evidence.worst(origins == name)]) for name in _ORIGINS},
        states=len(origins),
        outcomes=samples or len(outcomes.probabilities),
        is_exact=samples is None,
        reference_residual=float(setting.residual),
        runs=runs,
        notes=(*notes, *run_notes),
        exact_rate=exact_rate_if_cheap(problem, solver, start, outcomes),
    )


class _Setting(NamedTuple):
    claim: Claim
    chart: Chart
    outcomes: Any
    start: State
    first_value: Scalar
    residual: Scalar
    is_random: bool
    keys: tuple[Array, ...]


@unoptimized
def _prepare(
    problem: Problem,
    stepper: Stepper,
    point: Point,
    lyapunov: Any,
    descent: Any,
    given_start: tuple[Any, Any],
    key: PRNGKeyArray,
) -> _Setting:
    start = stepper.init(*given_start)
    steps = Point(*stepper.trial_steps(start))
    reference = Reference.of(problem, point, *steps)
    claim = Claim.of(stepper, reference.point, lyapunov, descent)
    start = claim.restored(start)
    *keys, last = jax.random.split(key, 4)
    return _Setting(
        claim=claim,
        chart=Chart.of(claim, reference, start, steps),
        outcomes=listed(stepper, start),
        start=start,
        first_value=claim.lyapunov(start),
        residual=reference.residual,
        is_random=stepper.is_random,
        keys=(*keys, jax.random.key_data(last)),
    )


def _member(states: State, index: int) -> State:
    return jax.tree.map(lambda leaf: leaf[index, ...], states)


def _along_run(sample: Sample) -> tuple[State, np.ndarray]:
    """States of one run, denser early on, before it has converged; and their step numbers."""
    places = np.geomspace(1, len(sample.steps), _RUN_STATES).round().astype(int) - 1
    return jax.tree.map(lambda leaf: leaf[places], sample.states), sample.steps[places]
