"""What the rows on linear classifiers share."""

import functools
import warnings

import numpy as np

from ..harness import libsvm

KEYWORDS = "300 sparse columns"
# A tiny run keeps one row in this many, and tightens every tolerance by this factor.
_THINNING, _TIGHTENING = 32, 1e-3


def _keywords():
    """Which of 300 words, from common to rare, each of 50,000 texts of unlike lengths holds."""
    import scipy.sparse

    random = np.random.default_rng(0)
    shares = np.outer(random.lognormal(0, 0.7, 50_000), 0.5 / np.arange(1, 301) ** 0.65)
    A = scipy.sparse.csr_array(random.random(shares.shape) < shares, dtype=float)
    return A, A @ random.normal(size=300) + random.logistic(size=len(shares)) > 0


@functools.cache
def data(name, tiny):
    """The CSR matrix, and labels that put the classes in two halves."""
    A, classes = _keywords() if name == KEYWORDS else libsvm(name)
    labels = np.where(classes > np.median(np.unique(classes * 1.0)), 1.0, -1.0)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return (A[::_THINNING], labels[::_THINNING]) if tiny else (A, labels)


def ours(model, name, rtol, tiny, **options):
    """The default solver on a model. Its answer is x, the multiplier, and `tiny`."""
    import jax

    import randprox_jax as rp

    A, labels = data(name, tiny)
    rtol = max(rtol * _TIGHTENING, 1e-7) if tiny else rtol

    def run():
        problem = getattr(rp.models, model)(A, labels, **options)
        solution = rp.solve(problem, key=jax.random.key(0), rtol=rtol)
        return np.asarray(solution.x), np.asarray(solution.u), tiny

    return run


def fitted(estimator, name, tiny):
    """A scikit-learn estimator. Its answer is the coefficients, followed by any intercept."""
    import scipy.sparse

    A, labels = data(name, tiny)
    estimator.tol *= _TIGHTENING if tiny else 1
    warnings.filterwarnings("ignore", category=FutureWarning)

    def run():
        x = estimator.fit(A, labels).coef_
        x = (x.toarray() if scipy.sparse.issparse(x) else x)[0]
        return np.append(x, estimator.intercept_) if getattr(estimator, "fit_intercept", 1) else x

    return run


def svm_gaps(name, own, peer):
    """For our answer and a peer's, a bound on the objective's relative excess at l2 = 1.

    Our multiplier is made feasible here. Weak duality then bounds the optimum, whoever found it.
    """
    x, u, tiny = own
    A, labels = data(name, tiny)
    width, pulls = A.shape[1], np.clip(-labels * u, 0, 1)
    if len(x) > width:
        sides = labels > 0, labels < 0
        least = min(pulls[side].sum() for side in sides)
        for side in sides:
            pulls[side] *= least / pulls[side].sum()
    bound = pulls.sum() - np.sum((A.T @ (labels * pulls)) ** 2) / 2

    def objective(x):
        w, intercept = x[:width], x[width:].sum()
        return np.maximum(0, 1 - labels * (A @ w + intercept)).sum() + w @ w / 2

    return objective(x) / bound - 1, objective(peer) / bound - 1
