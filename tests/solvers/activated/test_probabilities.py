"""Activation with a probability for each block, and a relaxation that varies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import randprox_jax as rp
from randprox_jax.solvers._activated._systematic import Systematic
from tests.problems import PROBLEMS, B
from tests.solvers.activated import reference
from tests.solvers.activated.test_recurrence import CASES, GAMMA
from tests.solvers.contract import assert_solves

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
KEY, STEPS = jax.random.key(0), 50


def relaxation(step):
    return 1 + 0.9 * jnp.cos(step)


def uneven(name):
    """The solver, its problem, and what the transcription needs."""
    framework, coupling, size, case = CASES[name]
    problem, proxes, operators = case.build()
    n = len(proxes)
    count = {1: n + 1, 2: 2 * n - (coupling == "anchor"), 3: n}[framework]
    weights = np.linspace(1, 5 if 2 * size <= count else 2, count)
    solver = rp.ActivatedDouglasRachford(
        framework,
        size=size,
        gamma=GAMMA,
        relaxation=relaxation,
        coupling=coupling,
        probabilities=size * weights / weights.sum(),
    )
    return solver, problem, (framework, coupling, proxes, operators)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("p", [[0.7, 1e-4, 0.2999], [1, 0.3, 1, 0.333, 0.366, 1]])
def test_blocks_are_distinct_and_active_with_their_probabilities(p, dtype):
    size, count = round(sum(p)), 100_000

    @jax.jit
    def sample():
        sampler = Systematic.of(jnp.asarray(p, dtype), size)
        return jax.vmap(sampler.draw)(jax.random.split(KEY, count)), *sampler.outcomes()

    draws, outcomes, chances = jax.device_get(sample())
    assert (np.diff(draws) > 0).all()
    assert (np.diff(outcomes) > 0).all()
    exact = np.bincount(outcomes.ravel(), np.repeat(chances, size))
    # The second list misses its sum by 0.001, which the blocks that are not certain make up.
    np.testing.assert_allclose(exact, p, rtol=1.5e-3 if size > 1 else 1e-5)
    np.testing.assert_allclose(exact[np.equal(p, 1)], 1, rtol=1e-6)
    deviation = np.sqrt(np.abs(exact * (1 - exact)) / count) + 1e-6
    assert (np.abs(np.bincount(draws.ravel()) / count - exact) < 4 * deviation).all()


@pytest.mark.parametrize(
    "name", ["1, terms, several", "3, diagonal", pytest.param("2, rows, several", marks=slow)]
)
def test_the_tuned_loop_matches_the_transcription(name):
    solver, problem, description = uneven(name)

    @jax.jit
    def run():
        stepper = solver.bind(problem)
        keys = jax.vmap(lambda t: jax.random.fold_in(KEY, t))(jnp.arange(STEPS))
        state = stepper.refresh(stepper.advance(stepper.init(), KEY, STEPS))
        return state, jax.vmap(stepper.sampler.draw)(keys)

    state, draws = jax.device_get(run())
    x, z = reference.run(*description, draws, 1 + 0.9 * np.cos(np.arange(STEPS)))
    assert state.steps == STEPS
    np.testing.assert_allclose(state.x, x, atol=1e-12)
    np.testing.assert_allclose(np.hstack([np.ravel(a) for a in state.z]), z, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("1, rows", marks=slow),
        pytest.param("2, mean", marks=exhaustive),
        pytest.param("2, rows, several", marks=exhaustive),
        pytest.param("3, Woodbury, f and g apart", marks=exhaustive),
    ],
)
def test_it_passes_check(name):
    solver, problem, _ = uneven(name)
    report = rp.verify.check(problem, solver, key=KEY, seeds=64, steps=100)
    assert report.verdict == "holds", report
    assert report.is_exact


@slow
def test_it_reaches_cvxpy_with_f_in_every_step():
    m = PROBLEMS["sparse SVM"].build(B).dual_like.size
    weights = np.arange(1, m + 1)
    solver = rp.ActivatedDouglasRachford(
        size=2,
        probabilities=[1, *weights / weights.sum()],
        relaxation=optax.linear_schedule(0.5, 1.9, 100),
    )
    assert_solves(solver, "sparse SVM")
