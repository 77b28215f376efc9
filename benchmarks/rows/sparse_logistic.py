"""Logistic regression with a 1-norm on news20, against liblinear."""

import numpy as np
from scipy.special import expit, xlogy

from ..harness import Figure
from ._classification import data, fitted

TITLE = "l1 logistic regression on news20, objective within 1e-6"
GAP, WEIGHT = 1e-6, 10.0
# The loosest power of ten at which liblinear gets that near.
TOLERANCE = 1e-5


def ours(tiny):
    import randprox_jax as rp

    A, labels = data("news20", tiny)

    def run():
        problem = rp.models.logistic_regression(A, labels, l2=0, l1=WEIGHT)
        return np.asarray(rp.solve(problem).x), tiny

    return run


def liblinear(tiny):
    from sklearn.linear_model import LogisticRegression

    options = {"fit_intercept": False, "max_iter": 1000, "random_state": 0, "l1_ratio": 1}
    estimator = LogisticRegression(C=1 / WEIGHT, solver="liblinear", tol=TOLERANCE, **options)
    return fitted(estimator, "news20", tiny)


CONTENDERS = {"randprox-jax": ours, "liblinear": liblinear}


def figures(seconds, answers):
    x, tiny = answers["randprox-jax"]
    A, labels = data("news20", tiny)
    # Any feasible multiplier bounds the optimum, whoever found it.
    errors = expit(-labels * (A @ x))
    errors *= min(1, WEIGHT / abs((labels * errors) @ A).max())
    bound = -np.sum(xlogy(errors, errors) + xlogy(1 - errors, 1 - errors))
    own, peer = (
        np.logaddexp(0, -labels * (A @ w)).sum() + WEIGHT * abs(w).sum()
        for w in (x, answers["liblinear"])
    )
    # The bound is less exact than the point that it is made from, so the peer is held to that.
    assert max(own / bound, peer / own) - 1 < GAP, (bound, own, peer)
    ratio = seconds["randprox-jax"] / seconds["liblinear"]
    return [Figure("time over liblinear's", ratio, at_most=2)]
