"""What the later folds of a sparse cross-validation add to the compilation of the first."""

import numpy as np
import scipy.sparse

from ..harness import Figure
from ._fresh import fresh

TITLE = "a fresh process that fits five folds of a sparse lasso, each from the last one's answer"

WEIGHT = 2.0
# The relative error that x may have.
ACCURACY = 1e-5


def _folds(tiny):
    random = np.random.default_rng(0)
    rows, columns = (100, 10) if tiny else (2000, 200)
    A = scipy.sparse.random_array(
        (rows, columns), density=0.2 if tiny else 0.03, rng=random
    ).tocsr()
    b = A @ (random.normal(size=columns) * (np.arange(columns) % 3 == 0)) + random.normal(size=rows)
    return [(A[kept], b[kept]) for kept in (np.arange(rows) % 5 != fold for fold in range(5))]


def _ours(tiny):
    import jax

    import randprox_jax as rp

    folds, spent = _folds(tiny), []

    def listen(event, seconds, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            spent[-1] += seconds

    def call():
        jax.monitoring.register_event_duration_secs_listener(listen)
        points = [None]
        for A, b in folds:
            spent.append(0.0)
            points.append(rp.solve(rp.models.lasso(A, b, WEIGHT), x0=points[-1]).x)
        return points[1:], spent

    return call


CONTENDERS = {"randprox-jax": fresh(_ours)}


def figures(seconds, answers):
    from sklearn.linear_model import Lasso

    (points, spent), _ = answers["randprox-jax"]
    for x, (A, b) in zip(points, _folds(tiny=len(points[0]) < 200), strict=True):
        exact = Lasso(WEIGHT / len(b), fit_intercept=False, tol=1e-14).fit(A.toarray(), b).coef_
        assert np.linalg.norm(x - exact) <= ACCURACY * np.linalg.norm(exact)
    return [
        Figure("compilation of five folds, times the first's", sum(spent) / spent[0], at_most=1.25),
        Figure("seconds of lowering and compiling the first", spent[0]),
    ]
