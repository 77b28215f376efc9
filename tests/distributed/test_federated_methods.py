"""The federated methods on four devices take the steps that they take on one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less, assert_equal

import randprox_jax as rp
from randprox_jax.gradients import SAGA
from tests.distributed.clients import federated, scikit_learn
from tests.distributed.devices import on_four_devices
from tests.distributed.programs import CompiledSolve

random = np.random.default_rng(0)
N, D, L2 = 12, 5, 200.0
CLIENTS = [
    (random.normal(size=(n, D)) + n / 60, np.sign(random.normal(size=n) + (-1) ** n))
    for n in range(30, 30 + N)
]
POOLED = [np.concatenate(parts) for parts in zip(*CLIENTS, strict=True)]
SOLVERS = {
    "TAMUNA": lambda: rp.TAMUNA(cohort=2, senders=2),
    "Scaffold, SAGA": lambda: rp.Scaffold(3, cohort=2, gradient=SAGA(8)),
    "EF21": lambda: rp.EF21(2),
    "LoCoDL": lambda: rp.LoCoDL(rp.randomizers.RandK(2)),
    "TAMUNA, SAGA": lambda: rp.TAMUNA(cohort=2, senders=2, gradient=SAGA(8)),
    "TAMUNA, a large cohort": lambda: rp.TAMUNA(cohort=5, senders=3),
    "CompressedScaffnew": lambda: rp.CompressedScaffnew(senders=3),
    "FedAvg": lambda: rp.FedAvg(1),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if at < 1 else pytest.mark.exhaustive)
        for at, name in enumerate(SOLVERS)
    ],
)
@on_four_devices
def test_clients_of_different_sizes_stay_on_their_devices(name):
    solver = SOLVERS[name]()
    compiled = CompiledSolve(federated(CLIENTS, L2, rp.distributed.mesh()), solver)
    solution = compiled.solution
    assert_equal(int(solution.result), rp.Result.converged)
    assert_allclose(solution.x, np.tile(scikit_learn(*POOLED, L2), (N, 1)), atol=1e-6)
    assert_equal({kind for kind, _ in compiled.between_checks}, {"all-reduce"})
    # Scaffold sums two models in a round, and two more to enter its loop.
    most = D * (4 if name.startswith(("Scaffold", "FedAvg")) else 1)
    assert_array_less(sum(numbers for _, numbers in compiled.between_checks), most + 1)
    assert_equal(4 * solution.x.addressable_data(0).size, solution.x.size)

    def after_a_while(mesh):
        stepper = solver.bind(federated(CLIENTS, L2, mesh))
        return stepper.advance(stepper.init(), jax.random.key(0), 20).x

    assert_allclose(after_a_while(rp.distributed.mesh()), after_a_while(None), atol=1e-13)
