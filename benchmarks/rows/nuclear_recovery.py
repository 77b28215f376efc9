"""A prox that costs an SVD beside a cheap gradient, against accelerated proximal gradient.

The problem is min sum of weights (X - target)^2 / 2 + PENALTY |X|_nuclear.
"""

import numpy as np

from ..harness import Figure
from ._accelerated import fista

TITLE = "Weighted nuclear-norm recovery, 120 x 120, condition number 1e3, error 1e-5"

CONDITION, PENALTY = 1e3, 0.02
# The relative distance from the solution that an answer may have.
ACCURACY = 1e-5
# Our tolerance, and by size the fewest iterations of the peers, that reach it.
RTOL = 1e-4
ITERATIONS = {120: 1052, 12: 840}
TUNED_ITERATIONS = {120: 279, 12: 280}


def _data(tiny):
    size, rank = (12, 2) if tiny else (120, 5)
    random = np.random.default_rng(0)
    weights = random.permutation(np.geomspace(1 / CONDITION, 1, size**2)).reshape(size, size)
    clean = random.normal(size=(size, rank)) @ random.normal(size=(rank, size)) / rank**0.5
    return weights, clean + 0.1 * random.normal(size=clean.shape)


def ours(tiny):
    import jax

    import randprox_jax as rp

    (weights, target), fn = _data(tiny), rp.functions

    def run():
        problem = rp.Problem(f=fn.SquaredNorm(weights, target), h=fn.NuclearNorm(PENALTY))
        solution = rp.solve(problem, key=jax.random.key(0), rtol=RTOL)
        return np.asarray(solution.x), int(solution.stats.prox_evaluations + solution.stats.checks)

    return run


def pyproximal(tiny):
    import pylops
    import pyproximal
    from pyproximal.optimization.primal import ProximalGradient

    weights, target = _data(tiny)
    count = ITERATIONS[len(target)]

    def run():
        roots = np.sqrt(weights).ravel()
        f = pyproximal.L2(Op=pylops.Diagonal(roots), b=roots * target.ravel())
        g = pyproximal.Nuclear(target.shape, PENALTY)
        x = ProximalGradient(
            f, g, np.zeros(target.size), tau=1.0, niter=count, acceleration="fista"
        )
        return x.reshape(target.shape), count

    return run


def jaxopt(tiny):
    import jax
    import jax.numpy as jnp
    import jaxopt

    weights, target = _data(tiny)
    count = ITERATIONS[len(target)]

    def f(x, weights, target):
        return jnp.sum(weights * (x - target) ** 2) / 2

    def prox(x, penalty, step):
        return _shrunk(jnp, x, penalty * step)

    solver = jaxopt.ProximalGradient(f, prox, stepsize=1.0, maxiter=count, tol=0.0)
    solve = jax.jit(lambda *data: solver.run(jnp.zeros_like(data[0]), PENALTY, *data).params)
    return lambda: (np.asarray(solve(weights, target)), count)


def plain_jax(tiny):
    """FISTA with the constant momentum that the known condition number calls for."""
    import jax
    import jax.numpy as jnp

    weights, target = _data(tiny)
    count, momentum = TUNED_ITERATIONS[len(target)], 1 - 2 / (CONDITION**0.5 + 1)

    @jax.jit
    def solve(weights, target):
        def step(x):
            return _shrunk(jnp, x - weights * (x - target), PENALTY)

        return fista(step, jnp.zeros_like(target), count, lambda _: momentum)

    return lambda: (np.asarray(solve(weights, target)), count)


CONTENDERS = {
    "randprox-jax": ours,
    "PyProximal": pyproximal,
    "jaxopt": jaxopt,
    "FISTA in JAX": plain_jax,
}


def _shrunk(xp, x, amount):
    left, values, right = xp.linalg.svd(x, full_matrices=False)
    return (left * xp.maximum(values - amount, 0)) @ right


def _exact(weights, target):
    """The solution by Douglas-Rachford, until a proximal gradient step proves it near enough."""
    z, stiffness = np.zeros_like(target), CONDITION**-0.5
    for _ in range(100):
        for _ in range(20):
            y = (weights * target + stiffness * z) / (weights + stiffness)
            x = _shrunk(np, 2 * y - z, PENALTY / stiffness)
            z = z + 1.8 * (x - y)
        move = _shrunk(np, x - weights * (x - target), PENALTY) - x
        if CONDITION * np.linalg.norm(move) <= 1e-3 * ACCURACY * np.linalg.norm(x):
            return x
    raise AssertionError("The reference did not converge")


def figures(seconds, answers):
    exact = _exact(*_data(tiny=len(answers["jaxopt"][0]) < 120))
    errors = {
        name: np.linalg.norm(x - exact) / np.linalg.norm(exact) for name, (x, _) in answers.items()
    }
    assert max(errors.values()) <= ACCURACY, errors
    own = seconds["randprox-jax"]
    peers = "PyProximal", "jaxopt"
    return [
        *(Figure(f"times faster than {name}", seconds[name] / own, at_least=3) for name in peers),
        *(Figure(f"SVDs of {name}", count) for name, (_, count) in answers.items()),
    ]
