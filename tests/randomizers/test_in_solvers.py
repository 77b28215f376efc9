"""Randomizers at work in RandProx."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.problem import Blocks
from randprox_jax.randomizers import (
    Bernoulli,
    Chain,
    Dithering,
    Importance,
    Independent,
    Minibatch,
    NaturalCompression,
    RandK,
    Randomizer,
)
from tests.problems import PROBLEMS, B
from tests.randomizers.tools import computed, one_step, path, quick_jit, solved, worst_excess
from tests.solvers.contract import assert_advance_is_apply

slow = pytest.mark.slow
K = np.random.default_rng(0).normal(size=(4, 3)) * np.array([[0.2], [1], [0], [4]])
CENTER, WEIGHTS, P = np.array([1.0, -2, 0.5]), np.array([3, 0.5, 1, 2]), np.array([1, 2, 3, 4]) / 10
RIDGE = rp.Problem(f=fn.SquaredNorm(center=CENTER), h=fn.SquaredNorm(WEIGHTS), K=K)
X = np.linalg.solve(np.eye(3) + K.T @ (WEIGHTS[:, None] * K), CENTER)
SOLUTION = X, WEIGHTS * (K @ X)


@pytest.mark.parametrize(
    ("randomizer", "operator"),
    [
        (Importance(P), K),
        (Independent(P), K),
        (Independent(P), op.FromFunction(lambda x: K @ x, 3)),
    ],
    ids=["importance", "independent", "independent, no rows"],
)
def test_steps_for_each_block_follow_the_recurrence(randomizer, operator):
    tau, gamma = np.array([0.5, 0.1, 9, 0.005]), 0.3
    problem = rp.Problem(RIDGE.f, h=RIDGE.h, K=operator)
    solver = rp.RandProx(randomizer, gamma=gamma, tau=tau, check_steps=False)
    *_, (_, draws), states = path(solver, problem, steps=30)
    x, u = np.zeros(3), np.zeros(4)
    for t, drawn in enumerate(draws):
        xh, new = x - gamma * (x - CENTER + K.T @ u), u.copy()
        new[drawn] = ((u + tau * (K @ xh)) / (1 + tau / WEIGHTS))[drawn]
        x, u = xh - gamma * K.T @ ((new - u) / P), new
        np.testing.assert_allclose(np.r_[states.x[t], states.u[t]], np.r_[x, u], atol=1e-12)


@pytest.mark.parametrize(
    "randomizer",
    [
        Importance(),
        pytest.param(Independent(P), marks=slow),
        pytest.param(Chain(Bernoulli(0.5), Importance(P)), marks=slow),
        pytest.param(Chain(Independent(P), Minibatch(2)), marks=slow),
    ],
    ids=["importance", "independent", "coin, importance", "two samplers"],
)
def test_the_guarantee_holds(randomizer):
    _, rate, excess = worst_excess(rp.RandProx(randomizer), RIDGE, SOLUTION)
    assert rate < 1
    assert excess <= 1e-12


def test_default_probabilities_minimize_the_rate_to_first_order():
    mu, rows = 1e-4, [0, 1, 3]
    problem = rp.Problem(g=fn.SquaredNorm(mu), h=fn.SquaredNorm(WEIGHTS[rows]), K=K[rows])
    stepper = computed(lambda: rp.RandProx(Importance()).bind(problem))
    gamma, loads = stepper.gamma, (WEIGHTS * (K**2).sum(1))[rows]
    # At the best p and gamma, the primal gap and the dual gap of every block are all equal.
    gap = 2 * gamma * mu / (1 + 2 * gamma * mu)
    best = (gap + np.sqrt(gap**2 + 2 * gap * gamma * loads)) / 2
    assert gap < 0.01
    np.testing.assert_allclose(stepper.randomizer.probabilities, best, rtol=gap)


def test_steps_against_probabilities():
    h = fn.SquaredNorm(center=[1.0, 10.0])
    problem = rp.Problem(f=fn.SquaredNorm(), h=h, K=np.array([[1.0], [10.0]]))
    solver, keys = rp.RandProx(Importance((0.9, 0.1))), jax.random.split(jax.random.key(0), 32)
    solve = jax.vmap(lambda key: rp.solve(problem, solver, key=key, throw=False))
    solution = computed(lambda: solve(keys))
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, 101 / 102, rtol=1e-6)


class Counted(fn.Function):
    """|x|^2 / 2, which reports how many entries each prox is taken of."""

    sizes: object = dataclasses.field(metadata={"static": True})

    def __call__(self, x):
        return jnp.sum(x**2) / 2

    def prox(self, v, step=1.0):
        jax.debug.callback(lambda v: self.sizes(v.size), v)
        return v / (1 + step)

    @property
    def is_separable(self):
        return True


@pytest.mark.parametrize(
    ("randomizer", "are_terms", "share"),
    [
        (Independent(P), False, 0.25),
        (Independent(P), True, 0.25),
        (RandK(2), False, 0.5),
        (Chain(NaturalCompression(), Chain(Minibatch(1), Bernoulli(0.5))), False, 0.125),
        pytest.param(Chain(Importance(), Dithering(2)), True, 0.25, marks=slow),
        pytest.param(Chain(Dithering(2), Minibatch(1)), False, 1, marks=slow),
    ],
    ids=["rows", "terms", "rand-k", "chain", "term, dithering", "dithering, row"],
)
def test_only_drawn_proxes_are_taken_and_counted(randomizer, are_terms, share):
    sizes, steps = [], 400
    h = Counted(lambda size: sizes.append(size))
    composite = {"h": (h,) * 4, "K": tuple(K[:, None])} if are_terms else {"h": h, "K": K}

    def run():
        stepper = rp.RandProx(randomizer).bind(rp.Problem(f=RIDGE.f, **composite))
        return stepper.run(stepper.init(), jax.random.key(0), steps)

    _, work = computed(run)
    jax.effects_barrier()
    assert work.prox_evaluations == sum(sizes)
    assert sum(sizes) == pytest.approx(share * 4 * steps, abs=5 * np.sqrt(steps))


class Jitter(Randomizer):
    """A user's own: each entry times 1/2 or 3/2."""

    def draw(self, key, blocks):
        return jax.random.rademacher(key, blocks.like.shape)

    def apply(self, draw, r, blocks):
        return r * (1 + draw / 2)

    def omega(self, blocks):
        return 0.25


def test_a_randomizer_needs_only_draw_apply_and_omega():
    np.testing.assert_allclose(solved(RIDGE, rp.RandProx(Jitter())).x, X, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("randomizer", "name"),
    [
        (Independent(0.3), "sparse SVM"),
        (Importance(), "sparse SVM"),
        (Chain(Bernoulli(0.5), Chain(RandK(3), NaturalCompression())), "unlike terms"),
    ],
    ids=["independent", "importance", "chain"],
)
def test_the_tuned_path_is_the_plain_one(randomizer, name):
    assert_advance_is_apply(rp.RandProx(randomizer).bind(PROBLEMS[name].build(B)))


@slow
@pytest.mark.parametrize("randomizer", [Independent(P), Dithering(4)], ids=type)
def test_float32_batches_and_reverse_mode(randomizer):
    def first_entry(center, key):
        f, h = fn.SquaredNorm(center=center), fn.SquaredNorm(np.float32(WEIGHTS))
        stepper = rp.RandProx(randomizer).bind(rp.Problem(f, h=h, K=np.float32(K)))
        return stepper.advance(stepper.init(), key, 1500).x[0]

    def both(key):
        center = np.float32(CENTER)
        return first_entry(center, key), jax.grad(first_entry)(center, key)

    values, slopes = quick_jit(jax.vmap(both))(jax.random.split(jax.random.key(0), 3))
    assert values.dtype == slopes.dtype == np.float32
    np.testing.assert_allclose(values, X[0], atol=1e-4)
    row = np.linalg.inv(np.eye(3) + K.T @ (WEIGHTS[:, None] * K))[0]
    np.testing.assert_allclose(slopes, [row] * 3, atol=1e-4)


AT_ORIGIN = rp.Problem(f=fn.SquaredNorm(), h=fn.Point(0.0), like=1)


def moment_map(solver, order):
    """The matrix that takes the moments of (x, u) of this order from one step to the next."""

    def jacobians():
        stepper = solver.bind(AT_ORIGIN)

        def step(z, draw):
            state = stepper.apply(stepper.init(z[:1], z[1:]), draw)
            return jnp.concatenate([state.x, state.u])

        draws, chances = stepper.outcomes()
        return jax.vmap(jax.jacfwd(step), (None, 0))(jnp.zeros(2), draws), chances

    outcomes = zip(*computed(jacobians), strict=True)
    return sum(p * functools.reduce(np.kron, [M] * order) for M, p in outcomes)


def test_a_deterministic_step_is_unsafe_with_a_coin():
    with pytest.raises(ValueError, match=r"tau is 2, but .* largest allowed is 0\.5"):
        rp.RandProx(Bernoulli(0.25), gamma=0.5, tau=2.0).bind(AT_ORIGIN)
    solver = rp.RandProx(Bernoulli(0.25), gamma=0.5, tau=2.0, check_steps=False)
    assert np.abs(np.linalg.eigvals(moment_map(solver, 2))).max() == pytest.approx(1.698, abs=1e-3)
    assert one_step(solver, AT_ORIGIN, ([0.0], [0.0]), [1.0], [0.0])[0] == 1


def test_fourth_moments_can_grow_while_second_ones_shrink():
    solver = rp.RandProx(Bernoulli(0.5), gamma=0.01, tau=50.0)
    assert np.abs(np.linalg.eigvals(moment_map(solver, 2))).max() < 1
    fourth = moment_map(solver, 4)
    squared_divergence = [np.linalg.matrix_power(fourth, t)[0, 0] / 4 for t in (50, 100, 200)]
    np.testing.assert_allclose(squared_divergence, [5.869, 282.3, 6.528e5], rtol=2e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Importance([1.0, 0.0]), r"must lie in \(0, 1\], got 0 \(at index 1\)"),
        (lambda: Importance([0.5, 0.6]), "sum of 1, got 1.1"),
        (lambda: Importance(np.ones((2, 2)) / 4), "must be a vector"),
        (lambda: Independent([0.5, np.nan]), r"must lie in \(0, 1\]"),
        (lambda: RandK(0), "k must be a Python integer of at least 1"),
        (lambda: Dithering(1.5), "levels must be a Python integer"),
        (lambda: Chain(Bernoulli(0.5), 0.5), "second must be one of"),
        (lambda: rp.RandProx(Importance([0.5, 0.5])).bind(RIDGE), "h has 4 blocks"),
        (lambda: rp.RandProx(Independent([0.5, 0.5])).bind(RIDGE), "h has 4 blocks"),
        (lambda: rp.RandProx(RandK(5)).bind(RIDGE), "only 4 entries"),
        (lambda: Importance().bind(Blocks(rp.Problem(h=fn.L2Norm(), K=K))), "is not a sum"),
        (lambda: rp.RandProx(Dithering(1), tau=P).bind(RIDGE), "tau must be a scalar"),
        (lambda: rp.RandProx(Jitter(), tau=P).bind(RIDGE), "tau must be a scalar"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@slow
def test_bad_traced_probabilities_fail_alone():
    def solve(p):
        solver = rp.RandProx(Importance(p))
        return rp.solve(RIDGE, solver, key=jax.random.key(0), throw=False).result

    results = quick_jit(jax.vmap(solve))(np.array([P, 2 * P, [0.5, 0.5, 0, 0]]))
    assert list(results) == [rp.Result.converged, rp.Result.invalid_input, rp.Result.invalid_input]
