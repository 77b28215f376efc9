"""Equinox and Flax models, trained over clients as a user would write it."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from sklearn.datasets import load_digits

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SGD

KEY = jax.random.key(0)
IMAGES, DIGITS = load_digits(return_X_y=True)
IMAGES = np.float32(IMAGES / 16)
# Each client has a few of the digits, and its own number of images.
SHARES = np.split(np.argsort(DIGITS[:1400], kind="stable"), [200, 500, 650, 1000])
(X, Y), MASK = rp.distributed.shard_clients([(IMAGES[own], DIGITS[own]) for own in SHARES])


class Dropping(eqx.Module):
    """It has a function, a flag and plain numbers among its leaves."""

    network: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    gain: float

    def __call__(self, image):
        return self.gain * self.network(self.dropout(image))


def _equinox():
    network = eqx.nn.MLP(64, 10, 32, 1, key=KEY, dtype=jnp.float32)
    return Dropping(network, eqx.nn.Dropout(0.5, inference=True), 1.5), lambda model, x: model(x)


def _import_nnx():
    # It uses JAX's private modules, so a new JAX can break its import until Flax follows.
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def _nnx():
    nnx = _import_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.relu, nnx.Linear(32, 10, rngs=rngs))
    return model, lambda model, x: model(x)


def _linen():
    network = linen.Sequential([linen.Dense(32), linen.relu, linen.Dense(10)])
    return network.init(KEY, IMAGES[0]), network.apply


def problem_of(model, predict):
    def loss(model, example):
        image, digit, is_real = example
        logits = predict(model, image)
        return is_real * optax.softmax_cross_entropy_with_integer_labels(logits, digit) / 280

    return rp.models.federated_learning(
        lambda *own: fn.FiniteSum(loss, own), X, Y, MASK, like=model
    )


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("build", "solver"),
    [
        (_equinox, rp.Scaffold(5, gamma=0.1, gradient=SGD(32))),
        pytest.param(
            _nnx,
            rp.TAMUNA(0.2, cohort=4, senders=4, gamma=0.1, gradient=SGD(32)),
            marks=pytest.mark.exhaustive,
        ),
        (_linen, rp.Scaffnew(0.2, gamma=0.1, gradient=SGD(32))),
    ],
)
def test_a_network_learns_the_digits(build, solver):
    model, predict = build()
    stepper = solver.bind(problem_of(model, predict))
    state = stepper.init()
    for epoch in range(3):
        state = stepper.advance_rounds(state, jax.random.fold_in(KEY, epoch), 100)
    first, last = (jax.tree.map(lambda leaf, i=i: leaf[i], state.x) for i in (0, -1))
    chex.assert_trees_all_close(first, last, atol=1e-6)
    guesses = jax.vmap(lambda image: predict(first, image))(IMAGES[1400:]).argmax(1)
    assert np.mean(guesses == DIGITS[1400:]) > 0.87


@pytest.mark.slow
def test_the_start_is_the_model_or_any_other_one():
    model, predict = _equinox()
    other = eqx.tree_at(lambda own: own.network.layers[0].bias, model, replace_fn=lambda b: b + 1)
    problem, solver = problem_of(model, predict), rp.FedAvg(2, gamma=0.1)
    for start, x in (
        (model, solver.bind(problem).init().x),
        (other, rp.solve(problem, solver, x0=other, max_steps=0, throw=False).state.x),
    ):
        own = jax.tree.map(lambda leaf: leaf[3], x)
        chex.assert_trees_all_equal(
            jax.tree.leaves(own), jax.tree.leaves(eqx.filter(start, eqx.is_array))
        )
        np.testing.assert_allclose(own(IMAGES[0]), start(IMAGES[0]), rtol=1e-6)


def test_one_model_can_also_tell_the_shape():
    centers = np.arange(9.0).reshape(3, 3)
    problem = rp.models.federated_learning(lambda c: fn.Smooth(lambda x: (x - c) @ x, 2), centers)
    for x0 in (np.ones(3), np.ones((3, 3))):
        np.testing.assert_array_equal(problem.shaped_by(x0).start(x0)[0], np.ones((3, 3)))


def test_a_model_that_holds_a_key_is_refused():
    nnx = _import_nnx()
    with pytest.raises(TypeError, match="random key"):
        problem_of(nnx.Dropout(0.5, rngs=nnx.Rngs(0)), None)


def test_a_model_that_holds_integers_is_refused():
    with pytest.raises(TypeError, match="array of int"):
        problem_of(Dropping(_equinox()[0].network, None, jnp.arange(10)), None)
