"""Each theorem, by exact expectations from random states."""

import types

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.randomizers import Importance
from randprox_jax.solvers._decoupling import SDCA, SDM, Kaczmarz
from tests.solvers.contract import expected_step

_random = np.random.default_rng(0)
A, K, X = _random.normal(size=(5, 4)), _random.normal(size=(3, 4)), _random.normal(size=4)
NOISE = np.linalg.svd(A)[0][:, -1]
SAMPLING = Importance([0.2, 0.1, 0.7])
REDUNDANT = np.vstack([K[:2], K[0] - 2 * K[1]])
ROUGH = fn.L1Norm(0.3), K, 0.3 * np.sign(K @ X)
SMOOTH = fn.SquaredNorm([0.5, 2.0, 1.0]), K, np.array([0.5, 2.0, 1.0]) * (K @ X)
EQUAL = fn.Point(REDUNDANT @ X), REDUNDANT, np.array([1.0, -0.5, 0.3])


def planted(h, K, u, g=None, slope=0.0, A=A):
    """A problem that (X, u) solves, where `slope` is a subgradient of g."""
    b = A @ X + np.linalg.lstsq(A.T, K.T @ u + slope)[0] + NOISE
    return rp.Problem(fn.LeastSquares(A, b), g, h, K), u


def ridge(h, K, u):
    return rp.Problem(g=fn.SquaredNorm(2.0, X + K.T @ u / 2), h=h, K=K), u


SPARSITY = fn.L1Norm(0.2), 0.2 * np.sign(X)
# solver, problem with its multiplier, words of the statement
CASES = {
    "convex": (SDM(SAMPLING), planted(*ROUGH, *SPARSITY), "Theorem 1"),
    "convex, SAGA": (SDM(SAMPLING, SAGA(2)), planted(*ROUGH, *SPARSITY), "Theorem 1"),
    "convex, SGD": (SDM(gradient=SGD()), planted(*ROUGH, *SPARSITY), "Corollary 1"),
    "decreasing": (SDM(SAMPLING, SAGA(), decreasing=True), planted(*ROUGH), "Theorem 2"),
    "decreasing, SGD": (SDM(gradient=SGD(2), decreasing=True), planted(*ROUGH), "Theorem 3"),
    "full rank": (SDM(SAMPLING, LooplessSVRG()), planted(*ROUGH), "Theorem 4"),
    "redundant": (SDM(SAMPLING), planted(*EQUAL), "Theorem 5"),
    "no table": (SDM(SAMPLING, SAGA(), multipliers=False), planted(*EQUAL), "Theorem 5"),
    "no table, g": (SDM(multipliers=False), planted(*EQUAL, *SPARSITY), "Theorem 1"),
    "smooth": (SDM(SAMPLING, SAGA()), planted(*SMOOTH, fn.SquaredNorm(9.0), 9 * X), "Theorem 6"),
    "SDCA": (SDCA(), ridge(*ROUGH), "Theorem 4"),
    "Kaczmarz": (Kaczmarz(), (rp.Problem(h=EQUAL[0], K=REDUNDANT), np.zeros(3)), "Kaczmarz"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_theorem_holds_from_any_state(name):
    solver, (problem, u), words = CASES[name]

    @jax.jit
    def measure(offsets):
        stepper = solver.bind(problem)
        guarantee = stepper.guarantee(types.SimpleNamespace(x=X, u=u))
        flat, unflatten = ravel_pytree(guarantee.coordinates(stepper.init(X, u)))

        def at(offset):
            state = guarantee.state(unflatten(flat + offset[: len(flat)]))
            return guarantee.lyapunov(state), expected_step(stepper, guarantee, state)

        return guarantee, jax.lax.map(at, offsets)

    # Sizes vary from entry to entry, so that each term of Psi gets to dominate.
    random = np.random.default_rng(1)
    offsets = random.normal(size=(400, 13)) * 10 ** random.uniform(-2, 2, (400, 13))
    guarantee, (before, after) = measure(np.vstack([np.zeros(13), offsets]))
    assert words in guarantee.statement
    assert (guarantee.rate < 1) == guarantee.statement.startswith("Linear")
    assert before[0] < 1e-20
    assert (after <= guarantee.rate * before * (1 + 1e-12) + guarantee.noise + 1e-20).all()
    assert (guarantee.noise > 0) == ("SGD" in name)


def test_a_step_that_is_too_long_has_no_theorem():
    problem, u = planted(*ROUGH)
    stepper = SDM(gamma=1.0, check_steps=False).bind(problem)
    assert stepper.guarantee(types.SimpleNamespace(x=X, u=u)).theorem == 0
