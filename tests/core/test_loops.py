"""The tuned loop does what a Python loop does, alone and in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from randprox_jax._core import tree
from randprox_jax._core.draws import Coin
from randprox_jax._core.xla.batching import when
from randprox_jax._core.xla.loops import run_draws
from randprox_jax._core.xla.segments import Segments, segment_add, segment_dot
from randprox_jax._core.xla.tables import Table, take_rows

STEPS, MEMBERS = 40, 5
random = np.random.default_rng(0)


def test_two_coins_and_a_table():
    outer, inner = random.random((2, MEMBERS, STEPS)) < [[[0.15]], [[0.4]]]
    outer[0], inner[1], outer[2, -1] = False, True, True
    rows = np.argsort(random.random((MEMBERS, STEPS, 6)))[..., :2].astype(np.int32)
    counts = np.array([STEPS, STEPS, STEPS, 17, 0])

    def change(total, old, outer, inner):
        total = 0.9 * total + old.sum() * 0.1 + (2.0 if outer else 0.0)
        return -total if inner else total, old + total

    def update(carry, draw):
        (total, table), (outer, inner, rows) = carry, draw
        stored = table.settled()
        total, new = change(total, take_rows(stored, rows), outer.heads, inner.heads)
        return total, Table.pending(stored, rows, new)

    def run(outer, inner, rows, count):
        start = (jnp.ones(()), Table.of(jnp.arange(6.0), 2))
        total, table = run_draws(update, start, (Coin(outer), Coin(inner), rows), count)
        return total, table.settled()

    batch, alone = jax.jit(jax.vmap(run))(outer, inner, rows, counts), jax.jit(run)
    for m in range(MEMBERS):
        total, table = 1.0, np.arange(6.0)
        for t in range(counts[m]):
            total, table[rows[m, t]] = change(total, table[rows[m, t]], outer[m, t], inner[m, t])
        for found in (alone(outer[m], inner[m], rows[m], counts[m]), [part[m] for part in batch]):
            np.testing.assert_allclose(found[0], total)
            np.testing.assert_allclose(found[1], table)


@pytest.mark.parametrize("members", [3, 37])
def test_a_dear_branch_in_a_batch(members):
    flags, values = random.random(members) < 0.4, random.normal(size=(members, 4))
    weights = np.arange(4.0)

    def branch(flag, value, scale):
        return when(flag, lambda value: scale * jnp.sort(value), value)

    def total(scale):
        return jnp.sum(jax.vmap(branch, (0, 0, None))(flags, values, scale) @ weights)

    found = jax.jit(jax.vmap(branch, (0, 0, None)))(flags, values, 2.0)
    np.testing.assert_allclose(found, np.where(flags[:, None], 2 * np.sort(values), values))
    slope = np.sum(np.sort(values)[flags] @ weights)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), slope)


def test_sparse_rows_match_dense_ones_with_derivatives():
    positions, starts = np.array([0, 2, 3, 1, 3], np.int32), np.array([0, 3, 3, 5], np.int32)
    owners = np.repeat(np.arange(3), np.diff(starts))

    def sparse(values, x, rows):
        segments = Segments(values, positions, *(jnp.asarray(starts)[rows + i] for i in (0, 1)))
        return segment_add(segments, x, segment_dot(segments, x) ** 2)

    def dense(values, x, rows):
        matrix = jnp.zeros((3, 4)).at[owners, positions].set(values)[rows]
        return x + (matrix @ x) ** 2 @ matrix

    def with_derivatives(function):
        def one(rows):
            return function(values, x, rows), jax.jacrev(function, (0, 1))(values, x, rows)

        return jax.tree.leaves(jax.jit(jax.vmap(one))(np.array([[0, 1], [2, 0], [1, 2]])))

    values, x = random.normal(size=5), random.normal(size=4)
    for found, expected in zip(with_derivatives(sparse), with_derivatives(dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_norms_survive_extreme_magnitudes():
    for unit in (1e-30, 1e30):
        vector = {"a": jnp.float32(3 * unit), "b": jnp.float32(4 * unit)}
        np.testing.assert_allclose(tree.norm(vector), 5 * unit, rtol=1e-6)
    assert (jax.grad(tree.norm)(jnp.zeros(2)) == 0).all()
