"""Federated and decentralized methods, with eight clients of different sizes on four devices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_equal

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.distributed.clients import federated, logistic_loss, scikit_learn
from tests.distributed.devices import on_four_devices
from tests.distributed.programs import CompiledSolve

pytestmark = pytest.mark.slow

random = np.random.default_rng(0)
SIZES, D, L2 = (101, 70, 50, 60, 80, 90, 33, 44), 11, 40.0
CLIENTS = [
    (random.normal(size=(n, D)) + at / 8, np.sign(random.normal(size=n) + (-1) ** at))
    for at, n in enumerate(SIZES)
]
POOLED = [np.concatenate(parts) for parts in zip(*CLIENTS, strict=True)]
SHARE = 2 * max(SIZES) * D
AVERAGE = ("all-reduce", D)


def solved(solver):
    """The compiled solve, which must be right and keep each client on its device."""
    compiled = CompiledSolve(federated(CLIENTS, L2, rp.distributed.mesh()), solver)
    assert_equal(int(compiled.solution.result), rp.Result.converged)
    assert_allclose(compiled.solution.x, np.tile(scikit_learn(*POOLED, L2), (8, 1)), atol=1e-6)
    assert_equal(compiled.largest_array, SHARE)
    for leaf in jax.tree.leaves(compiled.solution.state):
        assert_equal(4 * leaf.addressable_data(0).size, leaf.size)
    return compiled


@pytest.mark.exhaustive
@pytest.mark.parametrize("estimator", ["SAGA", "LooplessSVRG"])
@on_four_devices
def test_sampled_local_steps_do_not_communicate(estimator):
    compiled = solved(rp.Scaffnew(gradient=getattr(rp.gradients, estimator)(8)))
    # The coin of SVRG's refresh doubles the loops.
    twins = 1 if estimator == "SAGA" else 2
    assert_equal(compiled.in_loops_that("exponential"), twins * [[]] + twins * [[AVERAGE]])
    assert_equal(compiled.between_checks, twins * [AVERAGE])


@on_four_devices
def test_k_numbers_cross_in_a_round():
    compiled = solved(rp.RandProxFL(rp.randomizers.RandK(3)))
    assert_equal(compiled.between_checks, [("all-reduce", 3)])
    stats = jax.device_get(compiled.solution.stats)
    assert_equal(stats.rounds, stats.steps + 2 * stats.checks)
    assert_equal(stats.numbers_sent, 3 * stats.steps + D * stats.checks)


@on_four_devices
def test_a_ring_exchanges_with_its_neighbors():
    compiled = solved(rp.DESTROY([(i, (i + 1) % 8) for i in range(8)]))
    assert_equal(compiled.between_checks, 2 * [("collective-permute", D)])
    stats = jax.device_get(compiled.solution.stats)
    assert_equal(stats.rounds, stats.steps + 2 * stats.checks)
    assert_equal(stats.numbers_sent, 2 * D * stats.steps + D * stats.checks)


@on_four_devices
def test_any_graph_gives_the_same_product_over_its_own_links():
    weights = np.triu(random.uniform(size=(12, 12)) < 0.15, 1) + np.eye(12, k=1) / 2
    weights[:3, 9:] = 0
    W = np.diag((weights + weights.T).sum(1)) - weights - weights.T
    x = random.normal(size=(12, 2, 3))
    placed = rp.distributed.shard(x, rp.distributed.mesh())
    problem = rp.Problem(f=fn.SquaredNorm(center=placed), h=fn.Consensus())
    gossip = rp.DESTROY(W).bind(problem).equations
    assert_allclose(gossip.residual(placed), np.tensordot(W, x, 1), atol=1e-14)
    linked = {(i // 3, j // 3) for i, j in np.argwhere(W) if i // 3 != j // 3}
    assert_equal(sorted(sum(gossip.neighbors.links, ())), sorted(linked))


@pytest.mark.exhaustive
@on_four_devices
def test_personalized_models():
    (A, labels), mask = rp.distributed.shard_clients(CLIENTS, rp.distributed.mesh())
    make_loss = logistic_loss(1.0)
    problem = rp.models.personalized_federated_learning(make_loss, A, labels, mask, coupling=3.0)
    compiled = CompiledSolve(problem, rp.RandProxFB(), x0=np.ones((8, D)))

    def gradient(flat):
        x = flat.reshape(8, D)
        pairs = zip(CLIENTS, x, strict=True)
        pulls = [y * scipy.special.expit(-y * (A @ own)) @ A for (A, y), own in pairs]
        return np.ravel(x + 3 * (x - x.mean(0)) - pulls)

    expected = scipy.optimize.root(gradient, np.zeros(8 * D), tol=1e-12).x
    assert_allclose(np.ravel(compiled.solution.x), expected, atol=1e-5)
    local, exchanging = compiled.in_loops_that("exponential")
    assert_equal((local, set(exchanging), compiled.largest_array), ([], {AVERAGE}, SHARE))


@on_four_devices
def test_an_equinox_model_on_an_explicit_mesh():
    mesh = jax.make_mesh((4,), ("clients",), axis_types=(jax.sharding.AxisType.Explicit,))
    by_client = jax.NamedSharding(mesh, jax.P("clients"))
    inputs, targets = random.normal(size=(4, 30, 5)), random.normal(size=(4, 30, 2))
    design = np.dstack([inputs, np.ones((4, 30))])

    def loss(model, example):
        return jnp.sum((model(example[0]) - example[1]) ** 2) / 2

    def make_loss(inputs, targets):
        return fn.FiniteSum(loss, (inputs, targets), smoothness=jnp.sum(inputs**2, 1) + 1)

    def problem(*data):
        model = eqx.nn.Linear(5, 2, key=jax.random.key(0))
        return rp.models.federated_learning(make_loss, *data, like=model)

    data = jax.device_put((inputs, targets), by_client)
    compiled = CompiledSolve(problem(*data), rp.Scaffnew())
    x = compiled.solution.x
    expected = np.linalg.lstsq(design.reshape(-1, 6), targets.reshape(-1, 2))[0].T
    assert_allclose(np.column_stack([x.weight[3], x.bias[3]]), expected, atol=1e-6)
    assert_equal(sum(numbers for _, numbers in compiled.between_checks), expected.size)
    with pytest.raises(ValueError, match="split along an explicit mesh axis"):
        jax.jit(problem)(*data)
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="split along an explicit mesh axis"):
        problem(*data)
