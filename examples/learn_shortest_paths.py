"""Learn the costs of a shortest-path problem from the paths that were taken.

Each trip crosses a grid, and the cost of an edge is an unknown linear function of its features on
that day. A shortest path is a linear program, whose solution does not move when its costs change a
little. So the exact gradient is zero, and `smoothing` supplies a useful one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import randprox_jax as rp

FEATURES = 4


def grid(side):
    """The balance of flows at each node, for edges to the right and down, and one unit's demand."""
    nodes = np.arange(side * side).reshape(side, side)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    at = np.eye(side * side)
    return at[:, heads] - at[:, tails], at[-1] - at[0]


def paths(weights, features, side, smoothing=0):
    """The flow on each edge, for each trip."""
    balance, demand = grid(side)

    def path(costs):
        problem = rp.models.linear_program(costs, balance, demand, demand, bounds=(0, None))
        adjoint = rp.ImplicitAdjoint(smoothing=smoothing)
        return rp.solve(problem, adjoint=adjoint, throw=False).x

    return jax.vmap(path)(features @ (weights / jnp.linalg.norm(weights)))


def main(side=5, trips=64, steps=60):
    """The share of new trips whose path is predicted, before and after learning."""
    random = np.random.default_rng(0)
    seen, new = random.normal(size=(2, trips, 2 * side * (side - 1), FEATURES))
    truth, weights = jnp.asarray(random.normal(size=(2, FEATURES)))

    @jax.jit
    @jax.value_and_grad
    def mismatch(weights, features, taken):
        return jnp.mean((paths(weights, features, side, smoothing=0.1) - taken) ** 2)

    predict = jax.jit(lambda weights, features: paths(weights, features, side).round())

    def accuracy(weights):
        return float(jnp.mean(jnp.all(predict(weights, new) == predict(truth, new), axis=1)))

    before, taken = accuracy(weights), predict(truth, seen)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps))
    state = optimizer.init(weights)
    for _ in range(steps):
        updates, state = optimizer.update(mismatch(weights, seen, taken)[1], state)
        weights = optax.apply_updates(weights, updates)
    return before, accuracy(weights)


if __name__ == "__main__":
    before, after = main()
    print(f"new paths predicted: {before:.0%} before learning, {after:.0%} after")
