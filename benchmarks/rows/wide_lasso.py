"""One lasso and a path of 100 weights on wide, correlated data, against celer."""

from functools import partial

import numpy as np

from ..harness import Figure
from ._cases import timed_one_by_one, warm

TITLE = "wide lasso on correlated columns, objective within 1e-6"
GAP, CORRELATION = 1e-6, 0.6
# The weights, as shares of the least at which the solution is 0.
CASES = {
    "one, 40 x 7,000": ((40, 7000), np.array([0.01])),
    "one, 200 x 20,000": ((200, 20_000), np.array([0.01])),
    "path, 40 x 7,000": ((40, 7000), np.geomspace(1, 0.01, 100)),
    "path, 200 x 20,000": ((200, 20_000), np.geomspace(1, 0.01, 100)),
}
# The loosest power of ten at which celer's answers can be proved that near.
TOLERANCE = 1e-8


def data(case, tiny):
    (rows, columns), shares = CASES[case]
    rows, columns, shares = (8, 60, shares[-3:]) if tiny else (rows, columns, shares)
    random = np.random.default_rng(0)
    A = random.normal(size=(rows, columns))
    for j in range(1, columns):
        A[:, j] = CORRELATION * A[:, j - 1] + (1 - CORRELATION**2) ** 0.5 * A[:, j]
    b = A[:, random.choice(columns, rows // 8)] @ random.normal(size=rows // 8)
    b += random.normal(size=rows) / 2
    return A, b, shares * abs(b @ A).max()


def gap(A, b, weight, x):
    """A bound on the relative error, from the better of two multipliers."""
    used, residual = A[:, x != 0], b - A @ x
    inverse = np.linalg.pinv(used)
    polished = b - used @ inverse @ b + weight * np.sign(x[x != 0]) @ inverse
    duals = (u * min(1, weight / abs(u @ A).max()) for u in (residual, polished))
    value = residual @ residual / 2 + weight * abs(x).sum()
    return value / max(b @ u - u @ u / 2 for u in duals) - 1


def ours(A, b, weights):
    import jax.numpy as jnp

    import randprox_jax as rp

    make = partial(rp.models.lasso, jnp.asarray(A), b)
    if len(weights) == 1:
        return lambda: np.asarray(rp.solve(make(weights[0])).x)[None]
    return lambda: np.asarray(rp.path(make, weights).x)


def celer(A, b, weights):
    from celer import celer_path

    options = {"alphas": weights / len(A), "tol": TOLERANCE, "prune": True, "max_iter": 200}
    A = np.asfortranarray(A)
    return lambda: celer_path(A, b, "lasso", **options)[1].T


def prepare(solver, tiny):
    return timed_one_by_one({case: solver(*data(case, tiny)) for case in CASES})


CONTENDERS = {"randprox-jax": partial(prepare, ours), "celer": partial(prepare, celer)}


def figures(seconds, answers):
    found = []
    for case in CASES:
        (own, own_times), (peer, peer_times) = (answers[name][case] for name in CONTENDERS)
        A, b, weights = data(case, tiny=own.shape[1] < 7000)
        for name, xs in zip(CONTENDERS, (own, peer), strict=True):
            worst = max(gap(A, b, weight, x) for weight, x in zip(weights, xs, strict=True))
            assert worst < GAP, (case, name, worst)
        ratio, most = warm(own_times) / warm(peer_times), 1.5 if len(weights) == 1 else 2
        found.append(Figure(f"{case}: time over celer's", ratio, at_most=most))
    return found
