"""What `rp.distributed` does and refuses, on one device."""

import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.distributed import gather, mesh, shard, shard_clients
from randprox_jax.randomizers import Bernoulli, Chain, RandK


def test_short_clients_repeat_their_own_examples():
    rows = np.arange(10.0).reshape(5, 2)
    clients = [{"A": scipy.sparse.csr_array(rows[:2])}, {"A": rows[2:]}]
    data, mask = gather(shard_clients(clients, mesh(1)))
    np.testing.assert_equal(data["A"], rows[[[0, 1, 0], [2, 3, 4]]])
    np.testing.assert_equal(mask, [[1, 1, 0], [1, 1, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mesh(1000), "JAX_NUM_CPU_DEVICES=1000"),
        (lambda: mesh(0), "at least 1"),
        (lambda: shard(np.ones(2), jax.make_mesh((1, 1), ("a", "b"))), "one axis"),
        (lambda: shard_clients([], mesh(1)), "no client"),
        (lambda: shard_clients([np.ones(2), np.ones(0)], mesh(1)), "nonempty"),
        (lambda: shard_clients([(np.ones(2), np.ones(3))], mesh(1)), "one nonempty leading axis"),
        (lambda: shard_clients([np.ones((2, 3)), np.ones((2, 4))], mesh(1)), "one shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_rounds_are_the_heads_of_the_coin_and_the_checks():
    problem = rp.Problem(f=fn.SquaredNorm(center=np.eye(3, 5)), h=fn.Consensus())
    solver, key = rp.RandProxFL(Chain(Bernoulli(0.3), RandK(2))), jax.random.key(0)
    solution = rp.solve(problem, solver, key=key, max_steps=100, throw=False)
    stepper, stats = solver.bind(problem), solution.stats
    draw = jax.jit(jax.vmap(lambda t: stepper.draw(jax.random.fold_in(key, t))))
    heads = np.sum(draw(np.arange(stats.steps))[1][0].heads)
    assert 0 < heads < stats.steps
    assert stats.rounds == heads + 2 * stats.checks
    assert stats.numbers_sent == 2 * heads + 5 * stats.checks
    assert "numbers sent" in repr(solution)
