"""Where randomization wins: `Auto` with a key against `Auto` without one.

Each problem is of the kind for which `Auto` takes that random method. Building it is not timed.
"""

from functools import partial

import numpy as np

from ..harness import Figure
from ._cases import timed_one_by_one, warm
from ._classification import data as classified
from .nuclear_recovery import PENALTY, _data as weighted_matrix

TITLE = "our random method against our best deterministic one, at rtol = 1e-4"
# At this tolerance each objective is promised within 1e-3.
RTOL, AGREEMENT = 1e-4, 1e-3


def skipping(rp, tiny):
    weights, target = weighted_matrix(tiny)
    fn = rp.functions
    return rp.Problem(fn.SquaredNorm(weights, target), h=fn.NuclearNorm(PENALTY))


def documents(tiny):
    """news20 with rows of length 1, as is usual for text."""
    from sklearn.preprocessing import normalize

    A, labels = classified("news20", tiny)
    return normalize(A), labels


def rows(rp, tiny):
    """On news20 the deterministic method takes minutes, which is too long to repeat."""
    import scipy.sparse

    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((40_000, 20_000), density=0.001, rng=random)
    labels = np.sign(A @ random.normal(size=20_000) + random.normal(size=40_000))
    return rp.models.svm(A, labels, l2=1.0)


def coordinates(rp, tiny):
    return rp.Problem(rp.functions.LeastSquares(*documents(tiny)), rp.functions.SquaredNorm())


def _logistic(x, row):
    import jax.numpy as jnp

    return jnp.logaddexp(0, -row @ x)


def gradients(rp, tiny):
    count, width = (64, 8) if tiny else (4096, 1100)
    random = np.random.default_rng(0)
    A = random.normal(size=(count, 8)) @ random.normal(size=(8, width))
    A = (A + random.normal(size=A.shape)) / (3 * width**0.5)
    A *= np.sign(A[:, 0] + random.normal(size=count) / width**0.5)[:, None]
    f = rp.functions.FiniteSum(_logistic, A, np.sum(A**2, axis=1) / 4)
    return rp.Problem(f, rp.functions.SquaredNorm(1.0), like=(width,))


CASES = {
    "skipping: nuclear norm, 120 x 120": skipping,
    "row sampling: sparse SVM, 40,000 x 20,000": rows,
    "coordinates: ridge regression on news20": coordinates,
    "gradient estimators: logistic sum, 4,096 x 1,100": gradients,
}


def prepare(is_random, tiny):
    import jax

    import randprox_jax as rp

    key = jax.random.key(0) if is_random else None
    # A tiny run shows the row to work on one case, since each takes a compilation.
    cases = dict([*CASES.items()][: 1 if tiny else None])

    def solve(problem):
        return problem.objective(rp.solve(problem, key=key, rtol=RTOL).x)

    return timed_one_by_one({name: partial(solve, make(rp, tiny)) for name, make in cases.items()})


CONTENDERS = {"random": partial(prepare, True), "deterministic": partial(prepare, False)}
PEERS = {"random": ["deterministic"]}


def figures(seconds, answers):
    found = []
    for case, (value, times) in answers["random"].items():
        other, other_times = answers["deterministic"][case]
        assert abs(value / other - 1) < AGREEMENT, (case, value, other)
        found.append(Figure(f"{case}: times faster", warm(other_times) / warm(times)))
    return found
