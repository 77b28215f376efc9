"""RandProx as an Optax transformation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.optimizers import randprox
from randprox_jax.randomizers import Bernoulli, Importance, Minibatch, RandK
from tests.problems import PROBLEMS, B

KEY = jax.random.key(0)
TARGET = {"a": np.float32([3.0, 0.2]), "b": np.float32([[-4.0]])}
START = jax.tree.map(np.zeros_like, TARGET)


def train(optimizer, gradient, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(gradient(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda: jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0])()


def toward_target(params):
    return jax.tree.map(jnp.subtract, params, TARGET)


@pytest.mark.parametrize("randomizer", [Bernoulli(0.3), Minibatch(2), Importance(), RandK(1)])
def test_it_takes_the_steps_of_the_solver_and_reaches_the_minimizer(randomizer):
    problem = PROBLEMS["fused lasso"].build(B)
    optimizer = randprox(0.1, problem.g, problem.h, problem.K, randomizer, key=KEY)
    x, state = train(optimizer, problem.f.grad, jnp.zeros(4), 3000)
    assert_allclose(x, PROBLEMS["fused lasso"].answer(), atol=1e-6)
    if isinstance(randomizer, Bernoulli):
        stepper = rp.RandProx(randomizer, gamma=0.1).bind(problem)
        x, state = train(optimizer, problem.f.grad, jnp.zeros(4), 9)
        expected = stepper.advance(stepper.init(), KEY, 9)
        assert_allclose(np.append(x, state.u), np.append(expected.x, expected.u), atol=1e-14)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: optax.chain(optax.clip_by_global_norm(100.0), make(0.5)),
        lambda make: make(optax.warmup_cosine_decay_schedule(0.0, 0.5, 20, 600, 0.1)),
        lambda make: optax.inject_hyperparams(make)(learning_rate=0.5),
        lambda make: optax.apply_if_finite(optax.MultiSteps(make(0.5), 2), 1),
    ],
    ids=["chained", "warming up from zero", "injected", "accumulated"],
)
def test_it_works_among_other_transformations_on_a_float32_pytree(wrap):
    def make(learning_rate):
        return randprox(learning_rate, fn.L1Norm(0.5), fn.Box(-3, 2), None, Bernoulli(0.5), key=KEY)

    params, _ = train(wrap(make), toward_target, START, 600)
    assert params["a"].dtype == np.float32
    assert_allclose(np.append(params["a"], params["b"]), [2, 0, -3], atol=1e-5)


def test_it_can_govern_some_parameters_only():
    parts = {"held": randprox(0.5, h=fn.L2Ball(1.0)), "free": optax.sgd(0.5)}
    optimizer = optax.partition(parts, {"a": "free", "b": "held"})
    params, _ = train(optimizer, toward_target, START, 100)
    assert_allclose(np.append(params["a"], params["b"]), [3, 0.2, -1], atol=1e-5)


def test_bad_arguments_are_named_and_traced_ones_give_nan():
    with pytest.raises(ValueError, match="learning_rate must be finite and at least 0"):
        randprox(-0.1)
    with pytest.raises(ValueError, match="needs a key"):
        randprox(0.1, h=fn.L1Norm(), randomizer=Bernoulli(0.5)).init(START)
    with pytest.raises(ValueError, match="needs the parameters"):
        randprox(0.1).update(START, None)
    params, _ = train(randprox(lambda count: count - 1.0), toward_target, START, 1)
    assert np.isnan(params["a"]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_in_apply_updates_leaves_no_parameter_outside_its_box(dtype):
    random = np.random.default_rng(0)
    lower, upper = dtype(-0.1), dtype(0.3)
    optimizer = randprox(0.1, g=fn.Box(lower, upper))
    # From far outside, and from inside, with gradients of every size.
    params = np.append(random.normal(0, 100, 500), random.uniform(lower, upper, 500)).astype(dtype)
    gradients = (random.normal(size=1000) * 10 ** random.uniform(-2, 2, 1000)).astype(dtype)
    moved, _ = train(optimizer, lambda _: gradients, params, 1)
    assert lower <= moved.min() <= moved.max() <= upper
    expected = np.clip(params - 0.1 * gradients, lower, upper)
    assert (abs(moved - expected) <= 2 * np.spacing(abs(params) + 1)).all()


def test_donating_the_state_deletes_nothing_of_the_users():
    key, randomizer = jax.random.key(3), Bernoulli(jnp.float32(0.5))
    optimizer = randprox(0.1, h=fn.L1Norm(), randomizer=randomizer, key=key)
    update = jax.jit(optimizer.update, donate_argnums=1)
    first, second = (update(TARGET, optimizer.init(START), START)[0] for _ in range(2))
    assert_allclose(first["a"], second["a"])
    assert key == jax.random.key(3)


@pytest.mark.parametrize("picks", [False, True], ids=["identity", "part"])
def test_tree_map_params_reaches_what_is_shaped_like_the_parameters(picks):
    K = (None, rp.operators.Part("a", START)) if picks else None
    h = (fn.L1Norm(), fn.L2Norm()) if picks else fn.L1Norm()
    ours = randprox(0.1, h=h, K=K, randomizer=Bernoulli(0.5), key=KEY)
    optimizer = optax.chain(optax.ema(0.9), ours)
    state = optimizer.init(START)
    mapped = optax.tree_map_params(optimizer, jnp.add, state, TARGET)[1]
    u = (TARGET, START["a"]) if picks else TARGET
    chex.assert_trees_all_equal(mapped, state[1]._replace(u=u, v=TARGET))


def test_training_goes_on_from_a_state_that_flax_stored():
    serialization = pytest.importorskip("flax.serialization")
    problem = PROBLEMS["fused lasso"].build(B)
    optimizer = randprox(0.1, problem.g, problem.h, problem.K, Importance(), key=KEY)
    x, state = train(optimizer, problem.f.grad, jnp.zeros(4), 5)
    stored = serialization.from_bytes(optimizer.init(x), serialization.to_bytes(state))
    update = jax.jit(optimizer.update)
    assert stored.count == 5
    chex.assert_trees_all_equal(update(x, stored, x), update(x, state, x))
