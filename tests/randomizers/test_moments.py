"""Each randomizer is unbiased and within its omega and Lambda, summed over all outcomes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax._core import tree
from randprox_jax._core.categorical import Categorical
from randprox_jax.problem import Blocks
from randprox_jax.randomizers import (
    Bernoulli,
    Chain,
    Dithering,
    Identity,
    Importance,
    Independent,
    Minibatch,
    NaturalCompression,
    RandK,
)
from tests.randomizers.tools import computed

K = np.random.default_rng(0).normal(size=(5, 3)) * np.array([[0.1], [1], [0], [3], [1]])
ROWS = Blocks(rp.Problem(h=fn.L1Norm(), K=K)), np.arange(5)
TERMS = (
    Blocks(rp.Problem(h=(fn.L2Norm(),) * 3, K=(K[:2], K[2:3], K[3:]))),
    np.array([0, 0, 1, 2, 2]),
)
ROW_SQUARES, SQUARE = (K**2).sum(1), np.linalg.norm(K, 2) ** 2
P = np.array([0.1, 0.3, 0.05, 0.35, 0.2])

# The randomizer, its blocks, and its omega and Lambda where they are to be met exactly.
LINEAR = {
    "identity": (Identity(), ROWS, 0, SQUARE),
    "coin": (Bernoulli(0.25), ROWS, 3, 4 * SQUARE),
    "one row": (Minibatch(1), ROWS, 4, 5 * ROW_SQUARES.max()),
    "two terms": (Minibatch(2), TERMS, 0.5, None),
    "importance": (Importance(P), ROWS, 1 / P - 1, (ROW_SQUARES / P).max()),
    "default importance": (Importance(), TERMS, None, None),
    "independent rows": (Independent(P), ROWS, 1 / P - 1, None),
    "independent terms": (Independent(0.4), TERMS, 1.5, None),
    "rand-1": (RandK(1), TERMS, 4, 5 * ROW_SQUARES.max()),
    "rand-3": (RandK(3), TERMS, 2 / 3, None),
    "coin, row": (Chain(Bernoulli(0.5), Minibatch(1)), ROWS, 9, 10 * ROW_SQUARES.max()),
    "importance, coin": (
        Chain(Importance(P), Bernoulli(0.5)),
        ROWS,
        2 / P - 1,
        2 * (ROW_SQUARES / P).max(),
    ),
    "two samplers": (Chain(Independent(P), Minibatch(2)), ROWS, 2.5 / P - 1, None),
    "terms, entries": (Chain(Importance(), RandK(2)), TERMS, None, None),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_randomizer(name):
    randomizer, (blocks, owner), exact_omega, exact_bound = LINEAR[name]
    tau = np.array([2.0, 0.3, 5.0, 1.0, 0.1])[: blocks.count]

    def describe():
        R = randomizer.bind(blocks)
        (draws, chances), (zero, unflatten) = (
            R.outcomes(blocks),
            ravel_pytree(tree.zeros(blocks.like)),
        )

        def matrix(draw):
            return jax.jacfwd(lambda r: ravel_pytree(R.apply(draw, unflatten(r), blocks))[0])(zero)

        matrices = jax.vmap(matrix, axis_size=len(chances))(draws)
        bounds = R.range_bound(blocks), R.range_bound(blocks, jnp.asarray(tau))
        return matrices, chances, R.omega(blocks), bounds

    matrices, chances, omega, bounds = computed(describe)
    np.testing.assert_allclose(chances.sum(), 1)
    np.testing.assert_allclose(np.tensordot(chances, matrices, 1), np.eye(5), atol=1e-14)
    growth = np.einsum("s,sji,sjk->ik", chances, matrices, matrices)
    stated = np.broadcast_to(1 + omega, blocks.count)[owner]
    np.testing.assert_allclose(growth, np.diag(stated), atol=1e-12)
    moment = np.einsum("s,sji,jk,skl->il", chances, matrices, K @ K.T, matrices)
    for bound, weights in zip(bounds, (np.ones(5), tau[owner]), strict=True):
        least = np.linalg.eigvalsh(moment * np.sqrt(np.outer(weights, weights)))[-1]
        assert least * (1 - 1e-12) <= bound <= 2 * least
    if exact_omega is not None:
        np.testing.assert_allclose(omega, exact_omega)
    if exact_bound is not None:
        np.testing.assert_allclose(bounds[0], exact_bound, rtol=1e-6)


def powers_of_two(r):
    return 2 ** np.floor(np.log2(np.abs(r) + (r == 0)))


@pytest.mark.parametrize(
    ("randomizer", "spacing", "worst"),
    [
        (NaturalCompression(), powers_of_two, np.array([4, -8, 1, 2, -0.5]) / 3),
        (Dithering(1), lambda r: np.linalg.norm(r, axis=-1, keepdims=True), np.ones(5)),
        (Dithering(3), lambda r: np.linalg.norm(r, axis=-1, keepdims=True) / 3, None),
    ],
    ids=["natural", "one level", "three levels"],
)
def test_quantizer(randomizer, spacing, worst):
    blocks, random = ROWS[0], np.random.default_rng(1)
    r = random.normal(size=(200, 5)) * random.lognormal(size=(200, 5))
    r[0], r[1, :2] = 1 if worst is None else worst, 0
    # Each entry rounds away from zero if its noise is below this, so these are all the outcomes.
    up_chance = (np.abs(r) / spacing(r) % 1)[:, None]
    is_up = np.array(list(itertools.product([False, True], repeat=5)))
    noise = up_chance + np.where(is_up, -1e-9, 1e-9)
    chances = np.where(is_up, up_chance, 1 - up_chance).prod(-1)
    apply = jax.vmap(jax.vmap(lambda noise, r: randomizer.apply(noise, r, blocks), (0, None)))
    values, bound = computed(lambda: (apply(noise, r), randomizer.range_bound(blocks)))
    squares, omega = (r**2).sum(1), randomizer.omega(blocks)
    np.testing.assert_allclose((chances[..., None] * values).sum(1), r, atol=1e-12)
    variance = (chances * ((values - r[:, None]) ** 2).sum(-1)).sum(1) / squares
    assert variance.max() <= omega * (1 + 1e-12)
    assert worst is None or variance[0] == pytest.approx(omega)
    assert ((chances * ((values @ K) ** 2).sum(-1)).sum(1) <= bound * squares).all()
    assert bound == pytest.approx(SQUARE + omega * ROW_SQUARES.max())


@pytest.mark.parametrize("randomizer", [NaturalCompression(), Dithering(2)], ids=type)
def test_quantizer_on_complex_pytrees_at_extreme_sizes(randomizer):
    r = {"a": np.complex64([3e-30j, 0]), "b": np.complex64([[1e-30 - 5e-30j]])}
    blocks = Blocks(rp.Problem(h=fn.L2Norm(), like=r))

    def mean(r):
        keys = jax.random.split(jax.random.key(0), 10_000)
        values = jax.vmap(lambda key: randomizer.apply(randomizer.draw(key, blocks), r, blocks))(
            keys
        )
        return ravel_pytree(jax.tree.map(lambda a: a.mean(0), values))[0]

    (value, slope), at_zero = computed(lambda: (jax.jvp(mean, (r,), (r,)), mean(tree.zeros(r))))
    assert value.dtype == np.complex64
    # An entry's standard deviation is at most half the spacing: 0.02 for the mean.
    np.testing.assert_allclose(value * 1e30, [3j, 0, 1 - 5j], atol=0.1)
    np.testing.assert_allclose(slope * 1e30, [3j, 0, 1 - 5j], rtol=1e-4)
    assert (at_zero == 0).all()


def test_rounding_a_drawn_row_costs_one_eighth_whatever_the_other_rows():
    blocks, tau = ROWS[0], np.array([200.0, 0.3, 5.0, 0.1, 0.1])
    chain = Chain(Importance(P), NaturalCompression())
    bound = computed(lambda: chain.bind(blocks).range_bound(blocks, jnp.asarray(tau)))
    assert bound == pytest.approx(9 / 8 * (tau * ROW_SQUARES / P).max())


def test_draws_have_the_stated_probabilities():
    blocks, count = ROWS[0], 100_000

    def frequencies():
        keys = jax.random.split(jax.random.key(0), count)
        one = jax.vmap(lambda key: Importance(P).draw(key, blocks))(keys) == np.arange(5)[None]
        each = jax.vmap(lambda key: Independent(P).draw(key, blocks))(keys)
        return one.mean(0), each.mean(0), (each[:, 1:] & each[:, :-1]).mean(0)

    for seen, p in zip(computed(frequencies), (P, P, P[1:] * P[:-1]), strict=True):
        assert (np.abs(seen - p) < 5 * np.sqrt(p * (1 - p) / count)).all()


def test_a_million_probabilities_in_float32():
    n = 1_000_000
    p = np.random.default_rng(0).lognormal(0, 3, n)
    p[-1], p[0] = p.sum(), 1e-20
    p = (p / p.sum()).astype(np.float32)
    ends = np.asarray(jax.jit(Categorical.of)(p).ends)
    tickets = np.diff(ends.astype(float), prepend=-1)
    assert ends.dtype == np.uint32
    assert tickets.min() >= 1
    assert tickets.sum() == 2**32
    np.testing.assert_allclose(tickets, p * 2.0**32, rtol=n / 2**32, atol=4)
