"""Rounds and numbers are counted as they happen, and what a stepper does not state is unknown."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax.randomizers import RandK
from tests.solvers.test_federated_methods import KEY, X0, D, M, N, draws, problem
from tests.verify.instances import federated
from tests.verify.test_invariants import Averaging


class Counting(Averaging):
    def work(self, draw):
        return rp.Work(1 * draw, 3, rounds=1 * draw, numbers_sent=2.5 * draw)


class Own(rp.Solver):
    kind: type

    def bind(self, problem):
        return self.kind(problem)


@pytest.mark.parametrize(
    ("solver", "gradients", "sent", "received"),
    [
        (rp.TAMUNA(0.3, cohort=3, senders=2), 3 * M, 2 * D / 3, D),
        (rp.CompressedScaffnew(0.3, senders=2), N * M, 2 * D / N, D),
        (rp.LoCoDL(RandK(2), 0.3), N * M, 2, D),
        (rp.RandProxFL(RandK(2)), N * M, 2, 2),
        (rp.EF21(2), N * M, 2, D),
        (rp.Scaffold(3, cohort=2, gamma=0.05), 3 * 2 * M, 2 * D, 2 * D),
        (rp.FedAvg(3, cohort=2, gamma=0.05), 3 * 2 * M, D, D),
    ],
)
def test_the_work_of_a_step(solver, gradients, sent, received):
    stepper = solver.bind(problem())
    work = jax.jit(lambda draw: stepper.work(draw))
    for draw in draws(stepper):
        rounds = int(draw.coin.heads) if hasattr(draw, "coin") else 1
        expected = rounds, gradients, rounds, rounds * sent, rounds * received
        np.testing.assert_allclose(work(draw), expected)


@pytest.mark.slow
def test_a_solve_adds_them_up_with_those_of_its_checks():
    solver = rp.TAMUNA(0.3, cohort=3, senders=2)
    stats = jax.device_get(rp.solve(problem(), solver, key=KEY).stats)
    rounds = sum(draw.coin.heads for draw in draws(solver.bind(problem()), int(stats.steps)))
    assert (stats.prox_evaluations, stats.gradient_evaluations) == (rounds, stats.steps * 3 * M)
    assert stats.rounds == rounds + 2 * stats.checks
    assert stats.numbers_sent == pytest.approx(rounds * 2 * D / 3 + stats.checks * D)
    assert stats.numbers_received == (rounds + stats.checks) * D


@pytest.mark.slow
def test_what_is_not_stated_is_unknown():
    silent = rp.solve(federated(), Own(Averaging), key=KEY, history=True)
    assert np.isnan([silent.stats.prox_evaluations, silent.history.gradient_evaluations[-1]]).all()
    assert silent.stats.rounds is None
    assert "prox evaluations      unknown" in str(silent)
    stats = rp.solve(federated(), Own(Counting), key=KEY).stats
    rounds = sum(draws(Counting(federated()), int(stats.steps)))
    assert (stats.prox_evaluations, stats.rounds) == (rounds, rounds + 2 * stats.checks)
    assert stats.numbers_sent == 2.5 * rounds + 4 * stats.checks
    assert np.isnan(stats.numbers_received)


@pytest.mark.slow
def test_fedavg_says_why_it_fails():
    with pytest.raises(rp.SolveError, match="does not converge on unlike clients"):
        rp.solve(problem(), rp.FedAvg(5), max_steps=500)


@pytest.mark.slow
def test_a_set_number_of_rounds():
    stepper = rp.Scaffnew(0.05).bind(problem())
    steps = 1 + np.flatnonzero([draw[1].heads for draw in draws(stepper, 400)])[9]
    after = stepper.advance_rounds(stepper.init(X0), KEY, 10)
    np.testing.assert_allclose(after.x, stepper.advance(stepper.init(X0), KEY, steps).x, atol=1e-12)


def test_a_stepper_without_rounds_cannot_be_asked_for_some():
    stepper = Averaging(federated())
    with pytest.raises(ValueError, match="states no rounds"):
        stepper.advance_rounds(stepper.init(), KEY, 10)
