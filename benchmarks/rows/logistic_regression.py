"""Ridge logistic regression on sparse data, against scikit-learn's `saga` and `liblinear`."""

from functools import partial

import numpy as np
from scipy.special import expit

from ..harness import Figure
from ._classification import KEYWORDS, data, fitted, ours

TITLE = "logistic regression on a9a and on 300 sparse columns, objective within 1e-8"
GAP = 1e-8
# For the data and l2, the loosest powers of ten up to 1e-2 that reach the gap.
TOLERANCES = {
    ("a9a", 1.0): {"ours": 1e-2, "saga": 1e-3, "liblinear": 1e-4},
    ("a9a", 0.01): {"ours": 1e-2, "saga": 1e-3, "liblinear": 1e-6},
    (KEYWORDS, 1.0): {"ours": 1e-2, "liblinear": 1e-4},
}
# This peer is too slow to wait for. It stops short, so the speedup over it is a lower bound.
LOOSER_GAPS = {"saga, a9a, l2 = 0.01": 1e-5}


def prepare(solver, name, l2, tiny):
    tolerance = TOLERANCES[name, l2][solver]
    if solver == "ours":
        return ours("logistic_regression", name, tolerance, tiny, l2=l2)
    from sklearn.linear_model import LogisticRegression

    options = {"fit_intercept": False, "max_iter": 100_000, "random_state": 0}
    return fitted(LogisticRegression(C=1 / l2, solver=solver, tol=tolerance, **options), name, tiny)


CONTENDERS = {
    f"{solver}, {name}, l2 = {l2:g}": partial(prepare, solver, name, l2)
    for (name, l2), solvers in TOLERANCES.items()
    for solver in solvers
}


def _gap(name, l2, tiny):
    """The objective's relative excess, as a function of x."""
    A, labels = data(name, tiny)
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
    for (name, l2), solvers in TOLERANCES.items():
        case = f"{name}, l2 = {l2:g}"
        own, *peers = (f"{solver}, {case}" for solver in solvers)
        x, _, tiny = answers[own]
        gap = _gap(name, l2, tiny)
        for contender, answer in {own: x, **{peer: answers[peer] for peer in peers}}.items():
            assert gap(answer) < LOOSER_GAPS.get(contender, GAP), (contender, gap(answer))
        if "saga" in solvers:
            speedup = seconds[f"saga, {case}"] / seconds[own]
            results.append(Figure(f"{case}: speedup over saga", speedup, at_least=2))
        ratio = seconds[own] / seconds[f"liblinear, {case}"]
        results.append(Figure(f"{case}: time over liblinear's", ratio, at_most=1))
    return results
