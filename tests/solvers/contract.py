"""What every solver must do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

import randprox_jax as rp
from tests.problems import PROBLEMS, B


def assert_solves(solver, name):
    """Under `jit` and `vmap` over data and keys, `solve` reaches CVXPY's answer."""
    known, data = PROBLEMS[name], np.stack([B, B[::-1]])

    @jax.jit
    @jax.vmap
    def solve(b, key):
        return rp.solve(known.build(b), solver, key=key, rtol=1e-9, throw=False)

    solution = solve(data, jax.random.split(jax.random.key(0)))
    assert solution.success.all(), solution
    np.testing.assert_allclose(solution.x, [known.answer(b) for b in data], atol=1e-5)


def assert_advance_is_apply(stepper, steps=150, atol=1e-10):
    """The tuned path visits the same states as `apply`, and the state keeps its form."""
    key, start = jax.random.key(1), stepper.init()

    @jax.jit
    def by_apply(state):
        def step(t, state):
            return stepper.apply(state, stepper.draw(jax.random.fold_in(key, t)))

        return jax.lax.fori_loop(0, steps, step, state)

    advanced = stepper.advance(start, key, steps)
    chex.assert_trees_all_equal_shapes_and_dtypes(advanced, start)
    chex.assert_trees_all_close(advanced, by_apply(start), atol=atol, rtol=0)
    assert jnp.abs(jax.tree.leaves(advanced.x)[0]).max() > 0


def expected_step(stepper, guarantee, state):
    """E[Psi+ + descent] from a state, summed over all outcomes."""
    draws, probabilities = stepper.outcomes()

    def after(draw):
        following = stepper.apply(state, draw)
        return guarantee.lyapunov(following) + guarantee.descent(state, following)

    return probabilities @ jax.vmap(after, axis_size=len(probabilities))(draws)
