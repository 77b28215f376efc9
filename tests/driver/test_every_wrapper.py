"""Every wrapper around every listed solver keeps its counts, its rounds and its name."""

import jax
import pytest

import randprox_jax as rp
from randprox_jax.solvers._wrappers._base import Wrapper
from tests.problems import PROBLEMS, B
from tests.solvers.test_solver_list import SOLVERS

KEY = jax.random.key(0)
WRAPPERS = (rp.Averaged, rp.Balanced, rp.Equilibrated, rp.Restarted)
# What a wrapper may leave to `Stepper`: how it steps, its own state, and what follows from those.
OWN = {"advance", "step", "run", "enter", "update", "leave", "refresh", "resume", "init", "apply"}
OWN |= {
    "guarantee",
    "is_random",
    "modeled_gradient",
    "advance_rounds",
    "with_traffic",
    "work_of_a_step",
    "reported",
    "caught_up",
}


def test_the_base_of_all_wrappers_forwards_every_member_of_a_stepper():
    members = {name for name in vars(rp.Stepper) if not name.startswith("_")}
    assert members - OWN <= set(vars(Wrapper))


def counts(solver, problem):
    solution = rp.solve(problem, solver, key=KEY, rtol=0, max_steps=5, throw=False)
    stats = solution.stats
    work = stats.steps, stats.prox_evaluations, stats.gradient_evaluations
    return solution.method, (*work, stats.rounds, stats.numbers_sent)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "Scaffnew" else pytest.mark.exhaustive)
        for name in SOLVERS
    ],
)
def test_counts_rounds_and_name(name):
    solver, (problem, *_) = SOLVERS[name]
    problem = PROBLEMS[problem].build(B)
    solver = rp.Scaffnew(0.5) if name == "Scaffnew" else solver
    _, plain = counts(solver, problem)
    for wrapper in WRAPPERS:
        try:
            wrapper(solver).bind(problem)
        except TypeError as error:
            assert f"{wrapper.__name__} needs" in str(error)  # noqa: PT017
            continue
        method, wrapped = counts(wrapper(solver), problem)
        assert method.startswith(f"{wrapper.__name__}({type(solver).__name__}")
        assert [own is None for own in wrapped] == [own is None for own in plain]
        # Default probabilities follow the scaling, and balanced ones the run.
        is_retuned = wrapper in (rp.Balanced, rp.Equilibrated) and solver.bind(problem).is_random
        if name == "Scaffnew" or not is_retuned:
            assert wrapped == plain, wrapper
