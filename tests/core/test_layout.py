"""Keeping the batch last changes no result of `jax.vmap`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from randprox_jax._core.xla.layout import map_last


def test_the_batch_last_layout_equals_vmap():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(5, 5))

    def function(x, flag, index):
        y = jax.lax.cond(flag, lambda: jnp.clip(x @ matrix, -1, 1), lambda: matrix @ x)
        y = y.at[index].add(jnp.sum(jnp.outer(x, y) * matrix, axis=1) @ y)
        y = jax.lax.fori_loop(0, index, lambda _, y: jax.nn.relu(y) / 2, y)
        return y, jnp.sum(matrix), jnp.tensordot(jnp.outer(x, y), matrix, ((0, 1), (1, 0)))

    arguments = random.normal(size=(5, 5)), np.arange(5) % 2 == 0, np.arange(5)
    ours = jax.jit(lambda: map_last(function, 5, *map(jnp.asarray, arguments)))()
    chex.assert_trees_all_close(ours, jax.jit(jax.vmap(function, -1, -1))(*arguments), rtol=1e-12)
