"""RandProx sampling one dense row a step, on an SVM, against the same loop in Numba."""

from functools import partial

import numpy as np

from ..harness import Figure

TITLE = "one sampled step on dense rows, d = 123"
COLUMNS = 123
# A strong ridge makes every contender converge within the timed steps, so their answers must agree.
RIDGE_PER_ROW = 1.0


def _data(rows, tiny):
    rows = rows // 100 if tiny else rows
    random = np.random.default_rng(0)
    A = random.normal(size=(rows, COLUMNS)) / np.sqrt(COLUMNS)
    labels = np.sign(A[:, 0] + 0.1 * random.normal(size=rows))
    return A, labels, RIDGE_PER_ROW * rows, 30_000 if tiny else 3_000_000


def ours(rows, tiny):
    import jax

    import randprox_jax as rp

    A, labels, ridge, steps = _data(rows, tiny)
    problem = rp.Problem(g=rp.functions.SquaredNorm(ridge), h=rp.functions.Hinge(labels), K=A)
    stepper = rp.RandProxMinibatch(1, gamma=1 / (len(A) * ridge)).bind(problem)
    start = stepper.init()
    return lambda: np.asarray(stepper.advance(start, jax.random.key(0), steps).x)


def in_numba(rows, tiny):
    import numba

    A, labels, ridge, steps = _data(rows, tiny)
    gamma = 1 / (len(A) * ridge)
    tau = 1 / (gamma * len(A) * np.max(np.sum(A**2, axis=1)))

    @numba.njit(fastmath=True)
    def loop(A, labels, draws):
        x, v, u = np.zeros(COLUMNS), np.zeros(COLUMNS), np.zeros(len(A))
        shrink = 1 / (1 + gamma * ridge)
        for i in draws:
            margin = 0.0
            for j in range(len(x)):
                x[j] = (x[j] - gamma * v[j]) * shrink
                margin += A[i, j] * x[j]
            new = labels[i] * min(max(labels[i] * (u[i] + tau * margin) - tau, -1.0), 0.0)
            change, u[i] = new - u[i], new
            for j in range(len(x)):
                x[j] -= gamma * len(A) * change * A[i, j]
                v[j] += change * A[i, j]
        return x

    return lambda: loop(A, labels, np.random.default_rng(0).integers(len(A), size=steps))


CONTENDERS = {
    "ours, n = 30,000": partial(ours, 30_000),
    "Numba, n = 30,000": partial(in_numba, 30_000),
    "ours, n = 300,000": partial(ours, 300_000),
    "Numba, n = 300,000": partial(in_numba, 300_000),
}


def figures(seconds, answers):
    for size in ("n = 30,000", "n = 300,000"):
        own, peer = answers[f"ours, {size}"], answers[f"Numba, {size}"]
        assert np.linalg.norm(own - peer) < 0.01 * np.linalg.norm(peer)
    small, peer_small, large, peer_large = (seconds[name] for name in CONTENDERS)
    peer_growth = peer_large / peer_small
    return [
        Figure("time over Numba's", small / peer_small, at_most=1.5),
        Figure("time at ten times n, over its own", large / small, at_most=max(1.5, peer_growth)),
        Figure("the same for Numba", peer_growth),
    ]
