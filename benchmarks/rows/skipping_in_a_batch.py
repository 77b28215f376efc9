"""`advance` under `vmap` still skips the prox, which a loop of `lax.cond` cannot."""

import numpy as np

from ..harness import Figure

TITLE = "ProxSkip(0.05) with an SVD for its prox, 32 seeds in one batch"


def _setting(tiny):
    import jax

    import randprox_jax as rp

    size, seeds, steps = (6, 4, 60) if tiny else (32, 32, 1000)
    random = np.random.default_rng(0)
    weights, target = random.uniform(0.01, 1, (size, size)), random.normal(size=(size, size))
    problem = rp.Problem(f=rp.functions.SquaredNorm(weights, target), h=rp.functions.NuclearNorm())
    return rp.ProxSkip(0.05).bind(problem), jax.random.split(jax.random.key(0), seeds), steps


def _timed(run_one, keys):
    import jax

    run = jax.jit(jax.vmap(run_one))
    return lambda: np.asarray(run(keys))


def advance(tiny):
    stepper, keys, steps = _setting(tiny)
    return _timed(lambda key: stepper.advance(stepper.init(), key, steps).x, keys)


def loop_of_steps(tiny):
    import jax

    stepper, keys, steps = _setting(tiny)

    def run_one(key):
        def step(t, state):
            return stepper.step(state, jax.random.fold_in(key, t))

        return jax.lax.fori_loop(0, steps, step, stepper.init()).x

    return _timed(run_one, keys)


CONTENDERS = {"advance": advance, "vmap over a loop of step": loop_of_steps}


def figures(seconds, answers):
    np.testing.assert_allclose(*answers.values(), atol=1e-9)
    ours, plain = seconds.values()
    return [Figure("times faster than vmap over a loop of step", plain / ours, at_least=10)]
