"""A batch of whole problems that is split over four devices, in each of JAX's ways."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.distributed.devices import on_four_devices
from tests.tiers import in_ci

pytestmark = pytest.mark.slow

random = np.random.default_rng(0)
A, TARGETS = random.normal(size=(12, 5)), random.normal(size=(8, 12))
WAYS = ("explicit", "automatic", "shard_map")
COLLECTIVE = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("


@contextlib.contextmanager
def split(way):
    """The targets on a mesh, and what maps a function of (shared, target) over them."""
    kind = AxisType.Auto if way.startswith("automatic") else AxisType.Explicit
    mesh = jax.make_mesh((4,), ("batch",), (kind,))

    def mapped(function):
        batch = jax.vmap(function, (None, 0))
        specs = {"in_specs": (P(), P("batch")), "out_specs": P("batch")}
        return jax.shard_map(batch, mesh=mesh, **specs) if way == "shard_map" else batch

    with jax.set_mesh(mesh) if way.endswith("set") else contextlib.nullcontext():
        yield jax.device_put(TARGETS, NamedSharding(mesh, P("batch"))), mapped


def unsplit(function):
    return jax.vmap(function, (None, 0))


def layer(weight, b):
    def make(weight, b):
        return rp.Problem(lambda x: jnp.sum((A @ x - b) ** 2) / 2, fn.L1Norm(weight), like=(5,))

    solution = rp.layers.ConvexLayer(make, weight).solve(b)
    assert solution.method == "interior point"
    return solution.x


def with_gradients(mapped, function):
    def loss(shared, targets):
        x = mapped(function)(shared, targets)
        return jnp.sum(x**2), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def assert_same(actual, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-9), actual, expected)


@pytest.mark.parametrize("way", in_ci(WAYS, {"shard_map", "automatic"}))
@on_four_devices
def test_a_layer_and_its_gradients_have_the_closed_form(way):
    with split(way) as (targets, mapped):
        (by_weight, by_targets), x = with_gradients(mapped, layer)(1.5, targets)
    assert x.sharding.spec[0] == "batch"
    slopes = []
    for own, b, slope in zip(np.asarray(x), TARGETS, np.asarray(by_targets), strict=True):
        kept = own != 0
        gram, signs = A[:, kept].T @ A[:, kept], np.sign(own[kept])
        assert_allclose(own[kept], np.linalg.solve(gram, b @ A[:, kept] - 1.5 * signs), atol=1e-6)
        assert abs((b - A @ own) @ A).max() < 1.5 + 1e-5
        back = np.linalg.solve(gram, 2 * own[kept])
        assert_allclose(slope, A[:, kept] @ back, atol=1e-6)
        slopes.append(-signs @ back)
    assert_allclose(by_weight, sum(slopes), rtol=1e-5)


def skipping(weight, b):
    problem = rp.Problem(fn.LeastSquares(A, b), h=fn.L1Norm(weight))
    return rp.solve(problem, rp.ProxSkip(0.3), key=jax.random.key(1), throw=False).x


@functools.cache
def skipping_on_one_device():
    return jax.jit(unsplit(skipping))(1.5, TARGETS)


@pytest.mark.parametrize("way", WAYS)
@on_four_devices
def test_members_exchange_only_what_ends_a_loop(way):
    with split(way) as (targets, mapped):
        program = jax.jit(mapped(skipping)).lower(1.5, targets).compile()
        assert_same(program(1.5, targets), skipping_on_one_device())
    exchanged = re.findall(COLLECTIVE, program.as_text())
    assert bool(exchanged) == (way != "shard_map")
    assert all(re.fullmatch(r"\(?((pred|s32|s64)\[\],? ?)+\)?", own) for own in exchanged), (
        exchanged
    )


def steps(weight, b):
    stepper = rp.ProxSkip(0.3).bind(rp.Problem(fn.LeastSquares(A, b), h=fn.L1Norm(weight)))
    state = stepper.step(stepper.init(), jax.random.key(0))
    return stepper.advance(state, jax.random.key(1), 20).x


@pytest.mark.parametrize("way", [*WAYS, "explicit, set", "automatic, set"])
@on_four_devices
def test_steps_and_their_gradients_are_those_of_one_device(way):
    expected = with_gradients(unsplit, steps)(1.5, TARGETS)
    with split(way) as (targets, mapped):
        assert_same(with_gradients(mapped, steps)(1.5, targets), expected)
        assert_same(jax.jit(mapped(steps))(1.5, targets), expected[1])


@on_four_devices
def test_known_numbers_under_shard_map_on_a_mesh_that_is_set():
    def fit(weight, b):
        return rp.solve(rp.models.lasso(A, b, 1.5, intercept=True), rp.PDDY()).x

    expected = unsplit(fit)(None, TARGETS)
    with split("shard_map") as (targets, mapped), jax.set_mesh(targets.sharding.mesh):
        assert_same(jax.jit(mapped(fit))(1.0, targets), expected)
