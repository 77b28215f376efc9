"""Learn the cost of a controller from what it does.

An expert steers a chain of masses and springs by model predictive control, with limited forces and
weights on the state that we do not know. Each plan is a banded quadratic program, so a batch of
them is solved and differentiated inside one `jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax.experimental.sparse import BCOO

import randprox_jax as rp
from randprox_jax import functions as fn


def chain(masses, interval=0.5):
    """A and B of x' = Ax + Bu, for positions and velocities, and a force on every other mass."""
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    forces = np.eye(masses)[:, ::2]
    n, m = 2 * masses, forces.shape[1]
    rates = np.zeros((n + m, n + m))
    rates[:masses, masses:n], rates[masses:n, :masses] = np.eye(masses), springs
    rates[masses:n, n:] = forces
    return np.hsplit(scipy.linalg.expm(interval * rates)[:n], [n])


def planner(states, inputs, horizon, limit=0.5):
    """(A, B, weights, x0) -> the problem, whose unknowns are x_0 to x_T and then u_0 to u_T-1."""
    x = np.arange((horizon + 1) * states).reshape(-1, states)
    u = x.size + np.arange(horizon * inputs).reshape(-1, inputs)
    # The row of x_t+1 reads x_t and u_t. The pattern is made outside `jit`, so that it is known.
    rows, columns = np.broadcast_arrays(x[1:, :, None], np.hstack([x[:-1], u])[:, None])
    places = jnp.asarray(np.c_[np.r_[x.ravel(), rows.ravel()], np.r_[x.ravel(), columns.ravel()]])
    limits = np.r_[np.full(x.size, np.inf), np.full(u.size, limit)]

    def problem(A, B, weights, x0):
        values = jnp.r_[jnp.ones(x.size), -jnp.tile(jnp.hstack([A, B]).ravel(), horizon)]
        return rp.Problem(
            f=fn.SquaredNorm(jnp.r_[jnp.tile(weights, horizon + 1), jnp.ones(u.size)]),
            g=fn.Box(-limits, limits),
            h=fn.Point(jnp.pad(x0, (0, x.size - states))),
            K=BCOO((values, places), shape=(x.size, x.size + u.size)),
        )

    return problem


def main(masses=4, horizon=20, trips=32, steps=80):
    """The largest relative error of a weight, before and after learning."""
    (A, B), random = chain(masses), np.random.default_rng(0)
    states, inputs = B.shape
    problem, starts = planner(states, inputs, horizon), 0.3 * random.normal(size=(trips, states))
    truth, logarithms = np.exp(random.uniform(-1, 1, states)), jnp.zeros(states)

    def forces(weights, x0):
        return rp.solve(problem(A, B, weights, x0), throw=False).x[-horizon * inputs :]

    plans = jax.jit(jax.vmap(forces, (None, 0)))
    shown = plans(truth, starts)
    slope = jax.jit(jax.grad(lambda own: jnp.mean((plans(jnp.exp(own), starts) - shown) ** 2)))

    def error(logarithms):
        return float(abs(jnp.exp(logarithms) / truth - 1).max())

    before, optimizer = error(logarithms), optax.adam(optax.cosine_decay_schedule(0.2, steps), 0.8)
    state = optimizer.init(logarithms)
    for _ in range(steps):
        updates, state = optimizer.update(slope(logarithms), state)
        logarithms = optax.apply_updates(logarithms, updates)
    return before, error(logarithms)


if __name__ == "__main__":
    before, after = main()
    print(f"largest error of a weight: {before:.0%} before learning, {after:.0%} after")
