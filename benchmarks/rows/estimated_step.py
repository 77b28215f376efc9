"""A step of each gradient estimator on ridge logistic regression, at n and at ten times n."""

from functools import partial

import numpy as np

from ..harness import Figure

TITLE = "one step of a gradient estimator on dense rows, d = 123"
COLUMNS = 123
SIZES = (30_000, 300_000)
ESTIMATORS = (("SAGA", 1), ("SAGA", 16), ("LooplessSVRG", 16), ("SGD", 16))
# A strong ridge makes every contender converge within the timed steps, or reach its noise floor.
RIDGE_PER_ROW = 0.1
# n gamma, for all contenders.
STEP = 0.01


def _data(rows, tiny):
    """The rows, the labels, the number of samples to draw, and a measure of an answer's error."""
    rows, samples = (rows // 100, 200_000) if tiny else (rows, 3_000_000)
    random = np.random.default_rng(0)
    A = random.normal(size=(rows, COLUMNS)) / np.sqrt(COLUMNS)
    labels = np.sign(A[:, 0] + 0.1 * random.normal(size=rows))
    answer = np.zeros(COLUMNS)
    # The ridge is strong enough to make this a contraction.
    for _ in range(10):
        answer = (labels / (1 + np.exp(labels * (A @ answer)))) @ A / (RIDGE_PER_ROW * rows)
    return A, labels, samples, lambda x: np.linalg.norm(x - answer) / np.linalg.norm(answer)


def ours(estimator, batch_size, rows, tiny):
    import jax

    import randprox_jax as rp
    from randprox_jax import functions as fn

    A, labels, samples, error = _data(rows, tiny)
    f = fn.Composed(fn.Logistic(labels), A) + fn.SquaredNorm(RIDGE_PER_ROW * len(A))
    gradient = getattr(rp.gradients, estimator)(batch_size)
    stepper = rp.PDDY(gradient=gradient, gamma=STEP / len(A)).bind(rp.Problem(f))
    start, steps = stepper.init(), samples // batch_size
    return lambda: error(np.asarray(stepper.advance(start, jax.random.key(0), steps).x))


def in_numba(rows, tiny):
    """SAGA(16) by hand: what cache misses alone make of ten times the data."""
    import numba

    A, labels, samples, error = _data(rows, tiny)

    @numba.njit(fastmath=True)
    def loop(A, labels, table, mean, batches):
        x, change = np.zeros(COLUMNS), np.zeros(COLUMNS)
        for batch in batches:
            change[:] = 0
            for i in batch:
                margin = 0.0
                for j in range(COLUMNS):
                    margin += A[i, j] * x[j]
                slope = -labels[i] / (1 + np.exp(labels[i] * margin))
                difference, table[i] = slope - table[i], slope
                for j in range(COLUMNS):
                    change[j] += difference * A[i, j]
            for j in range(COLUMNS):
                x[j] -= STEP * (mean[j] + change[j] / len(batch) + RIDGE_PER_ROW * x[j])
                mean[j] += change[j] / len(A)
        return x

    mean = -labels @ A / (2 * len(A))

    def run():
        batches = np.random.default_rng(0).integers(len(A), size=(samples // 16, 16))
        return error(loop(A, labels, -labels / 2, mean.copy(), batches))

    return run


def _name(estimator, batch_size, rows):
    return f"{estimator}({batch_size}), n = {rows:,}"


CONTENDERS = {
    _name(*estimator, rows): partial(ours, *estimator, rows)
    for estimator in ESTIMATORS
    for rows in SIZES
} | {_name("Numba's SAGA", 16, rows): partial(in_numba, rows) for rows in SIZES}


def figures(seconds, answers):
    for name, error in answers.items():
        assert error < (0.5 if name.startswith("SGD") else 1e-2), (name, error)

    def growth(name, size):
        small, large = (seconds[_name(name, size, rows)] for rows in SIZES)
        return large / small

    peer = growth("Numba's SAGA", 16)
    title = "{}({}): time at ten times n, over its own"
    own = [Figure(title.format(*e), growth(*e), at_most=max(1.5, peer)) for e in ESTIMATORS]
    return [*own, Figure("the same for SAGA(16) in Numba", peer)]
