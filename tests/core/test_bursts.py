"""Touching rows ahead changes no step, and keeps the loop small enough for one kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from randprox_jax._core.xla.bursts import after_touching, reads_of
from randprox_jax._core.xla.loops import run_draws
from randprox_jax._core.xla.programs import Program
from randprox_jax._core.xla.tables import take_rows

random = np.random.default_rng(0)
MATRIX = random.normal(size=(8192, 70))
ROWS = random.integers(len(MATRIX), size=(5000, 3), dtype=np.int32)


def total(matrix, rows, count):
    reads = reads_of(matrix, len(matrix), rows)
    assert reads

    def update(carry, draw):
        return carry / 2 + take_rows(matrix, draw).sum(0)

    return run_draws(update, jnp.zeros(matrix.shape[1]), rows, count, reads)


def test_the_steps_are_the_same_alone_and_in_a_batch():
    counts = np.array([37, len(ROWS)])
    expected = [0.5 ** np.arange(n)[::-1] @ MATRIX[ROWS[:n]].sum(1) for n in counts]
    np.testing.assert_allclose(jax.jit(total)(MATRIX, ROWS, counts[1]), expected[1])
    batch = jax.jit(jax.vmap(total, (None, None, 0)))(MATRIX, ROWS, counts)
    np.testing.assert_allclose(batch, expected)


def test_a_burst_is_a_small_program_and_small_data_get_none():
    (reads,) = reads_of(jnp.asarray(MATRIX), len(MATRIX), jnp.asarray(ROWS))
    assert Program.of(after_touching, reads, jnp.int32(0)).is_small
    assert not reads_of(MATRIX[:100], 100, ROWS % 100)
