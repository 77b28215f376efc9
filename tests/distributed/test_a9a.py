"""Scaffnew on a9a, split by label: on one device, on four, and in two processes."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_equal

import randprox_jax as rp
from tests.data import libsvm
from tests.distributed.clients import A9A_L2, federated, scikit_learn, split_by_label
from tests.distributed.devices import on_four_devices
from tests.distributed.launching import launch
from tests.distributed.programs import CompiledSolve

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def clients():
    return split_by_label(*libsvm("a9a"))


@pytest.fixture(scope="module")
def alone(clients):
    problem = federated(clients, A9A_L2, rp.distributed.mesh(1))
    return jax.device_get(rp.solve(problem, rp.Scaffnew(), key=jax.random.key(0)))


@pytest.mark.exhaustive
def test_one_device_matches_scikit_learn(alone):
    expected = scikit_learn(*libsvm("a9a"), A9A_L2)
    assert_allclose(alone.x, np.tile(expected, (4, 1)), atol=1e-6)


@pytest.mark.exhaustive
@on_four_devices
def test_four_devices(clients, alone):
    compiled = CompiledSolve(federated(clients, A9A_L2, rp.distributed.mesh()), rp.Scaffnew())
    assert_allclose(compiled.solution.x, alone.x, atol=1e-12)
    assert_equal(compiled.largest_array, max(np.prod(A.shape) for A, _ in clients))
    average = ("all-reduce", 123)
    assert_equal(compiled.in_loops_that("exponential"), [[], [average]])
    assert_equal(compiled.between_checks, [average])


@pytest.mark.exhaustive
def test_two_processes(clients, alone, tmp_path):
    for at, (A, labels) in enumerate(clients):
        scipy.sparse.save_npz(tmp_path / f"A{at}", A)
        np.save(tmp_path / f"labels{at}", labels)
    script = Path(__file__).with_name("two_processes.py")
    with launch("-n", 2, "-d", 2, script, tmp_path) as job:
        output, errors = job.communicate(timeout=600)
    assert job.returncode == 0, errors
    assert "Solution: converged" in output
    assert f"rounds {alone.stats.rounds} " in " ".join(output.split())
    for index in range(2):
        x = np.load(tmp_path / f"x{index}.npz")
        assert_allclose(x["every"], alone.x, atol=1e-12)
        assert_allclose(x["first"], alone.x[0], atol=1e-12)
