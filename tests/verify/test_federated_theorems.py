"""The four federated theorems hold, with the rates of their papers, and better ones do not."""

import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SAGA
from randprox_jax.randomizers import RandK
from tests.verify.instances import WEIGHTS, A, B, check, federated

L, MU = WEIGHTS.max(), WEIGHTS.min()
GAMMA, P = 1 / L, 0.3
_THETA = 1 - np.sqrt(1 - 3 / 4)
_SPREAD = np.sqrt(np.mean(WEIGHTS.max(1) ** 2) * 2 * (1 - 3 / 4) / _THETA**2)
_EF21_STEP = 1 / (WEIGHTS.max(1).mean() + _SPREAD)
# Each method, its rate, and by what factor 1 - rate is overstated in the claim to refute.
CASES = {
    "TAMUNA": (rp.TAMUNA(P, cohort=2, senders=2, gamma=GAMMA), 1 - P**2 * (3 / 4) / 2, 1.05),
    "CompressedScaffnew": (rp.CompressedScaffnew(P, senders=3, gamma=GAMMA), 1 - P**2, 1.05),
    # Its theorem divides by 1 + 2 omega, where a step can do no better than 1 + omega.
    "LoCoDL": (rp.LoCoDL(RandK(2), P, gamma=GAMMA), 1 - P**2 * (3 / 4) / 3, 1.05 * 3 / 2),
    "EF21": (rp.EF21(3), 1 - _EF21_STEP * WEIGHTS.min(1).mean(), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_theorem_holds_and_a_better_rate_does_not(name):
    solver, rate, factor = CASES[name]
    report = check(federated(), solver)
    assert (report.verdict, report.is_exact) == ("holds", True)
    assert report.rate == pytest.approx(rate, abs=1e-12)
    assert report.exact_rate is None if name == "EF21" else report.exact_rate <= rate
    assert check(federated(), solver, rate=1 - factor * (1 - rate)).verdict == "violated"


@pytest.mark.parametrize(
    ("ridge", "solver"),
    [
        (0.0, rp.TAMUNA(cohort=2, senders=2)),
        (1.0, rp.TAMUNA(cohort=2, senders=2, gradient=SAGA())),
        (1.0, rp.EF21(1, gamma=1.0, check_steps=False)),
    ],
)
def test_nothing_is_claimed_beyond_the_theorems(ridge, solver):
    def loss(A, b):
        return fn.LeastSquares(A, b) + fn.SquaredNorm(ridge)

    stepper = solver.bind(rp.models.federated_learning(loss, A.reshape(3, 2, 4), B.reshape(3, 2)))
    guarantee = stepper.guarantee(stepper.init())
    assert (guarantee.theorem, guarantee.rate) == (0, 1)
    assert guarantee.statement.startswith("No theorem")
