"""RandProxFL and Scaffnew."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.randomizers import Bernoulli, Chain, Minibatch, NaturalCompression, RandK
from randprox_jax.solvers._randprox_instances import RandProxFB, RandProxFL, Scaffnew
from tests.randomizers.tools import computed, one_step, path, solved, worst_excess

random = np.random.default_rng(0)
CURVATURES, CENTERS = random.uniform(1, 5, (3, 4)), random.normal(size=(3, 4))
PROBLEM = rp.Problem(f=fn.Stacked(fn.SquaredNorm, CURVATURES, CENTERS), h=fn.Consensus())
X = np.tile(np.average(CENTERS, 0, CURVATURES), (3, 1))
U = -CURVATURES * (X - CENTERS)


def split(array):
    return {"bias": array[..., 0], "weights": array[..., 1:]}


@pytest.mark.parametrize(
    ("solver", "growth", "keep"),
    [
        (Scaffnew(0.5), 2, lambda coin, t: coin.heads[t]),
        (RandProxFL(RandK(1)), 4, lambda kept, t: np.isin(range(4), kept[t])),
        (
            RandProxFL(Chain(RandK(2), Bernoulli(0.5))),
            4,
            lambda draw, t: np.isin(range(4), draw[0][t]) * draw[1].heads[t],
        ),
    ],
    ids=["Scaffnew", "rand-k", "both"],
)
def test_recurrence_on_a_pytree(solver, growth, keep):
    f = fn.Stacked(fn.SquaredNorm, split(CURVATURES), split(CENTERS))
    problem = rp.Problem(f=f, h=fn.Consensus(), like=split(CENTERS))
    gamma, _, (_, draws), states = path(solver, problem)
    x = u = np.zeros((3, 4))
    for t in range(12):
        xh = x - gamma * CURVATURES * (x - CENTERS) - gamma * u
        sent = growth * keep(draws, t) * xh
        d = sent - sent.mean(0)
        x, u = xh - d / growth, u + d / (gamma * growth**2)
        for ours, theirs in ((states.x, x), (states.u, u)):
            joined = np.column_stack([ours["bias"][t], ours["weights"][t]])
            np.testing.assert_allclose(joined, theirs, atol=1e-12)
    assert np.abs(u).max() > 0


TWO = rp.Problem(f=fn.SquaredNorm(), h=fn.Consensus(), like=(2, 1))
ZERO = np.zeros((2, 1))


def test_the_rate_is_attained():
    figures = one_step(Scaffnew(0.5, gamma=1.0), TWO, (ZERO, ZERO), ZERO, np.array([[1.0], [-1]]))
    np.testing.assert_allclose(figures, (3 / 4, 8, 6))


def test_the_guarantee_holds_whatever_the_sum_of_u():
    _, rate, excess = worst_excess(RandProxFL(RandK(1)), PROBLEM, (X, U))
    assert rate == pytest.approx(1 - 1 / 16)
    assert excess <= 1e-12


def test_duals_that_do_not_sum_to_zero_still_reach_the_solution():
    # The recurrence as printed goes to x = -1 from here.
    states = path(Scaffnew(0.5, gamma=1.0), TWO, ZERO, ZERO + 1)[-1]
    np.testing.assert_allclose(states.x[-1], 0, atol=1e-12)


def test_a_shared_coin_leaves_the_solution_alone():
    # With a coin for each client, E[Psi+] would be 1/2.
    problem = rp.Problem(f=fn.SquaredNorm(center=ZERO + 1), h=fn.Consensus())
    assert one_step(Scaffnew(0.5, gamma=1.0), problem, (ZERO + 1, ZERO), ZERO + 1, ZERO)[2] == 0


@pytest.mark.parametrize(
    ("randomizer", "message"),
    [
        (NaturalCompression(), "needs a linear randomizer"),
        (Chain(RandK(1), NaturalCompression()), "NaturalCompression is not"),
        (Minibatch(1), "all clients take part"),
        (RandK(5), "only 4 entries"),
    ],
)
def test_refusals(randomizer, message):
    with pytest.raises(ValueError, match=message):
        RandProxFL(randomizer).bind(PROBLEM)


def test_k_is_tuned_from_concrete_constants_only():
    curvatures = np.tile(np.linspace(1, 400, 95), (2, 1))
    problem, seen = rp.Problem(f=fn.SquaredNorm(curvatures), h=fn.Consensus()), []

    def note(problem):
        seen.append(RandProxFL().bind(problem).randomizer.inner)

    jax.eval_shape(lambda: note(problem))
    jax.eval_shape(note, problem)
    # gamma stops at 1.99 / L, so p = sqrt(1 - (1 - gamma mu)^2) = 0.0996.
    assert seen[0] == RandK(10)
    assert isinstance(seen[1], Bernoulli)


def test_personalized_models_communicate_less():
    L, w, curvatures = 100, 4.0, np.array([[1.0, 100], [100, 1]])
    h = fn.MoreauEnvelope(fn.Consensus(), 1 / w)
    problem = rp.Problem(f=fn.SquaredNorm(curvatures), h=h)

    def tuned():
        stepper = RandProxFB().bind(problem)
        return stepper.randomizer.p, stepper.guarantee(stepper.init()).rate

    p, rate = computed(tuned)
    assert rate == pytest.approx(((L - 1) / (L + 1)) ** 2)
    assert p / (1 - rate) <= np.sqrt(min(L, w)) + 1


@pytest.mark.exhaustive
def test_float32():
    f = fn.Stacked(fn.SquaredNorm, np.float32(CURVATURES), np.float32(CENTERS))
    solution = solved(rp.Problem(f=f, h=fn.Consensus()), RandProxFL(RandK(1)))
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, X, atol=1e-4)


SHARDED = """
import jax, numpy as np, randprox_jax as rp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from randprox_jax.solvers._randprox_instances import RandProxFL

f = rp.functions.Stacked(rp.functions.SquaredNorm, np.ones(4), np.ones((4, 100)))
stepper = RandProxFL(rp.randomizers.RandK(7)).bind(rp.Problem(f=f, h=rp.functions.Consensus()))
by_client = NamedSharding(Mesh(jax.devices(), "clients"), PartitionSpec("clients"))
state, draw = jax.device_put(stepper.init(), by_client), stepper.draw(jax.random.key(0))
print(jax.jit(stepper.apply, out_shardings=by_client).lower(state, draw).compile().as_text())
"""


@pytest.mark.exhaustive
def test_sharded_clients_exchange_k_numbers():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    program = subprocess.check_output([sys.executable, "-c", SHARDED], env=environment, text=True)
    collectives = re.findall(r"= (.*?) (all-[\w-]+|collective-[\w-]+|reduce-scatter)\(", program)
    assert collectives == [("f32[7]{0}", "all-reduce")]


def test_clients_of_different_sizes_are_told_how_to_pad():
    with pytest.raises(ValueError, match=r"\(1, 4\), \(2, 4\).*shard_clients"):
        rp.models.federated_learning(fn.LeastSquares, [CENTERS[:1], CENTERS[1:]], np.ones((2, 2)))
