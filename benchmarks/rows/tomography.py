"""Tomography with total variation and a sparse projector, against PyProximal with tuned steps.

The optimum is taken from a long run of SPDHG in NumPy, which no answer may beat by more than a
tenth of the accuracy.
"""

import functools

import numpy as np

from ..harness import Figure
from ._projector import divergence, gradient, scan

TITLE = "TV tomography, 128 x 128 from 60 angles, objective within 1e-6"
ACCURACY = 1e-6
# Each is the loosest of 1 and 3 times a power of ten that reaches the accuracy.
RTOL_WITH_KEY, RTOL_WITHOUT = 3e-3, 3e-4
# The dual steps of the data and of the gradient are the best pair of 18, with the steps it needs.
DATA_STEP, GRADIENT_STEP, PYPROXIMAL_STEPS = 0.12, 300, 1700
SQUARED_NORM = 7417


def _scan(tiny):
    return scan(16, 10) if tiny else scan(128, 60)


def ours(tiny, has_key):
    import jax

    import randprox_jax as rp
    from randprox_jax import functions as fn, operators as op

    A, b, weight, side, _ = _scan(tiny)
    key, rtol = (jax.random.key(0), RTOL_WITH_KEY) if has_key else (None, RTOL_WITHOUT)

    def run():
        f = fn.LeastSquares(A @ op.Reshape((side, side), -1), b)
        problem = rp.Problem(f, fn.NonNegative(), fn.L21Norm(weight, 0), op.Gradient((side, side)))
        return np.asarray(rp.solve(problem, key=key, rtol=None if tiny else rtol).x)

    return run


def pyproximal(tiny):
    """Chambolle and Pock's method. Scaling the gradient gives it a dual step of its own."""
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    A, b, weight, side, _ = _scan(tiny)
    scale, size = (GRADIENT_STEP / DATA_STEP) ** 0.5, side**2
    gamma, steps = 1 / (DATA_STEP * SQUARED_NORM + 8 * GRADIENT_STEP), PYPROXIMAL_STEPS

    def run():
        differences = scale * pylops.Gradient((side, side), kind="forward")
        K = pylops.VStack([pylops.MatrixMult(A), differences])
        terms = [pyproximal.L2(b=b), pyproximal.L21(2, weight / scale)]
        g, h = pyproximal.Box(0), pyproximal.VStack(terms, [len(b), 2 * size])
        return PrimalDual(g, h, K, np.zeros(size), gamma, DATA_STEP, niter=steps * (1 + 4 * tiny))

    return run


CONTENDERS = {
    "randprox-jax": functools.partial(ours, has_key=True),
    "without a key": functools.partial(ours, has_key=False),
    "PyProximal": pyproximal,
}
PEERS = {"randprox-jax": ["PyProximal"], "without a key": ["PyProximal"]}


def _optimum(problem, passes):
    """By SPDHG on single angles, with the steps of Pock and Chambolle (2011)."""
    A, b, weight, side, angles = problem
    views = [(A[rows], b[rows]) for rows in np.split(np.arange(len(b)), angles)]
    views = [(own, own.T, b, 30 / np.maximum(own.sum(1), 1)) for own, b in views]
    gamma, random = 1 / (30 * angles + 8 * 1000), np.random.default_rng(0)
    u, y = np.zeros((angles, len(b) // angles)), np.zeros((2, side, side))
    x = v = ahead = np.zeros((side, side))
    for j in random.integers(angles, size=passes * angles):
        view, transposed, measured, tau = views[j]
        x = np.maximum(x - gamma * ahead, 0)
        new = (u[j] + tau * (view @ x.ravel() - measured)) / (1 + tau)
        shift, u[j] = (transposed @ (new - u[j])).reshape(side, side), new
        old, y, v = y, y + 1000 * gradient(x), v + shift
        y /= np.maximum(1, np.sqrt(y[0] ** 2 + y[1] ** 2) / weight)
        ahead = v + angles * shift - divergence(2 * y - old)
    return problem.objective(x)


def figures(seconds, answers):
    problem = _scan(tiny=answers["PyProximal"].size < 128**2)
    optimum = _optimum(problem, 250 if problem.side == 128 else 3000)
    errors = {name: problem.objective(x) / optimum - 1 for name, x in answers.items()}
    assert all(-ACCURACY / 10 <= error <= ACCURACY for error in errors.values()), errors
    sampled, plain, peer = (seconds[name] for name in CONTENDERS)
    return [
        Figure("times faster than PyProximal", peer / sampled, at_least=3),
        Figure("without a key, times faster than PyProximal", peer / plain),
        Figure("subsets of rows, times faster than our best without a key", plain / sampled),
        *(Figure(f"{name}: error", error) for name, error in errors.items()),
    ]
