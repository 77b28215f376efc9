"""Every wrapper around every listed solver keeps its counts, its rounds and its name."""

import equinox as eqx
import jax
import numpy as np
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
    """What the loop would add up for five steps. Nothing else is compiled."""

    def reported():
        stepper = solver.bind(problem)
        return stepper.reported(stepper.run(stepper.init(), KEY, 5)[1])

    return jax.tree.map(float, jax.jit(reported)())


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [rp.Averaged, rp.Restarted])
def test_a_solve_reports_them(wrapper):
    problem, options = PROBLEMS["federated"].build(B), {"rtol": 0, "max_steps": 5, "throw": False}
    plain, wrapped = (
        rp.solve(problem, solver, key=KEY, **options)
        for solver in (rp.Scaffnew(0.5), wrapper(rp.Scaffnew(0.5)))
    )
    assert (plain.method, wrapped.method) == ("Scaffnew", f"{wrapper.__name__}(Scaffnew)")
    for name in ("prox_evaluations", "gradient_evaluations", "rounds", "numbers_sent"):
        assert getattr(wrapped.stats, name) == getattr(plain.stats, name) > 0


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
    plain = counts(solver, problem)
    is_random = eqx.filter_jit(lambda: solver.bind(problem).is_random)()
    for wrapper in WRAPPERS:
        try:
            wrapped = counts(wrapper(solver), problem)
        except TypeError as error:
            assert f"{wrapper.__name__} needs" in str(error)  # noqa: PT017
            continue
        assert wrapper(solver).as_written() == f"{wrapper.__name__}({solver.as_written()})"
        np.testing.assert_array_equal(*(np.isnan(jax.tree.leaves(own)) for own in (wrapped, plain)))
        # Default probabilities follow the scaling, and balanced ones the run.
        if name == "Scaffnew" or not (is_random and wrapper in (rp.Balanced, rp.Equilibrated)):
            np.testing.assert_array_equal(*map(jax.tree.leaves, (wrapped, plain)), str(wrapper))
