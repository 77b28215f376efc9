"""Ridge logistic regression on sparse a9a, against scikit-learn's `saga` and `liblinear`."""

from functools import partial

import numpy as np
from scipy.special import expit

from ..harness import Figure
from ._classification import data, fitted, ours

TITLE = "logistic regression on a9a, objective within 1e-8"
GAP = 1e-8
# For each l2, the loosest powers of ten up to 1e-2 that reach the gap.
TOLERANCES = {
    1.0: {"ours": 1e-2, "saga": 1e-3, "liblinear": 1e-4},
    0.01: {"ours": 1e-2, "saga": 1e-3, "liblinear": 1e-6},
}
# This peer is too slow to wait for. It stops short, so the speedup over it is a lower bound.
LOOSER_GAPS = {"saga, l2 = 0.01": 1e-5}


def prepare(solver, l2, tiny):
    tolerance = TOLERANCES[l2][solver]
    if solver == "ours":
        return ours("logistic_regression", "a9a", tolerance, tiny, l2=l2)
    from sklearn.linear_model import LogisticRegression

    options = {"fit_intercept": False, "max_iter": 100_000, "random_state": 0}
    return fitted(
        LogisticRegression(C=1 / l2, solver=solver, tol=tolerance, **options), "a9a", tiny
    )


CONTENDERS = {
    f"{solver}, l2 = {l2:g}": partial(prepare, solver, l2)
    for l2, solvers in TOLERANCES.items()
    for solver in solvers
}


def _gap(l2, tiny):
    """The objective's relative excess, as a function of x."""
    A, labels = data("a9a", tiny)
    rows, best = labels[:, None] * A.toarray(), np.zeros(A.shape[1])
    for _ in range(16):
        errors = expit(-rows @ best)
        hessian = (rows.T * (errors * (1 - errors))) @ rows + l2 * np.eye(len(best))
        best -= np.linalg.solve(hessian, gradient := l2 * best - errors @ rows)
    assert np.linalg.norm(gradient) < 1e-7

    def objective(x):
        return np.logaddexp(0, -rows @ x).sum() + l2 * x @ x / 2

    return lambda x: objective(x) / objective(best) - 1


def figures(seconds, answers):
    results = []
    for l2, solvers in TOLERANCES.items():
        own, saga, liblinear = (f"{solver}, l2 = {l2:g}" for solver in solvers)
        x, _, tiny = answers[own]
        gap = _gap(l2, tiny)
        for name, answer in {own: x, saga: answers[saga], liblinear: answers[liblinear]}.items():
            assert gap(answer) < LOOSER_GAPS.get(name, GAP), (name, gap(answer))
        results += [
            Figure(f"l2 = {l2:g}: speedup over saga", seconds[saga] / seconds[own], at_least=2),
            Figure(
                f"l2 = {l2:g}: time over liblinear's",
                seconds[own] / seconds[liblinear],
                at_most=1.5,
            ),
        ]
    return results
