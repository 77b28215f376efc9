"""What the tests of randomizers and of the methods built on them share."""

import functools

import equinox as eqx
import jax
import numpy as np

import randprox_jax as rp
from tests.solvers.contract import expected_step

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def computed(function):
    """function(), compiled as a whole and without optimization, as NumPy arrays."""
    return jax.device_get(quick_jit(function)())


def path(solver, problem, x0=None, u0=None, steps=12):
    """The stepper's gamma and tau, its draws, and the state after each of them."""

    def run():
        stepper = solver.bind(problem)

        def step(state, key):
            draw = stepper.draw(key)
            state = stepper.apply(state, draw)
            return state, (draw, state)

        keys = jax.random.split(jax.random.key(0), steps)
        return stepper.gamma, stepper.tau, *jax.lax.scan(step, stepper.init(x0, u0), keys)[1]

    return computed(run)


class Pair(eqx.Module):
    x: object
    u: object = None


def one_step(solver, problem, solution, x0, u0):
    """The rate, Psi, and the exact E[Psi+ + descent] - noise, from a start."""

    def run():
        stepper = solver.bind(problem)
        guarantee, state = stepper.guarantee(Pair(*solution)), stepper.init(x0, u0)
        after = expected_step(stepper, guarantee, state) - guarantee.noise
        return guarantee.rate, guarantee.lyapunov(state), after

    return computed(run)


def worst_excess(solver, problem, solution, states=64):
    """The guarantee's code and rate, and the most by which E[Psi+] / Psi exceeds the rate."""

    def run():
        stepper = solver.bind(problem)
        guarantee = stepper.guarantee(Pair(*solution))
        center, unflatten = jax.flatten_util.ravel_pytree(guarantee.coordinates(stepper.init()))
        random = np.random.default_rng(0)
        shape = (states, center.size)

        def excess(flat):
            state = guarantee.state(unflatten(flat))
            after = expected_step(stepper, guarantee, state) - guarantee.noise
            return after / guarantee.lyapunov(state) - guarantee.rate

        points = random.normal(size=shape) * random.lognormal(0, 2, shape)
        return guarantee.theorem, guarantee.rate, jax.vmap(excess)(points).max()

    return computed(run)


def solved(problem, solver, **options):
    """`solve`, which must converge."""
    key = jax.random.key(0)
    solution = computed(lambda: rp.solve(problem, solver, key=key, throw=False, **options))
    assert solution.result == rp.Result.converged, solution
    return solution
