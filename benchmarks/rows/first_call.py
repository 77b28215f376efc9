"""The first solve of a fresh process, and its first gradient, against jaxopt."""

from functools import partial

import numpy as np

from ..comparison import compare_first_calls
from ..harness import Figure
from ._fresh import fresh, medians

TITLE = "a fresh process that solves a 100 x 20 lasso, or differentiates it"

WEIGHT = 3.0
# The relative error that x may have, and the slope of its sum in the weight.
ACCURACY = {"value": 1e-6, "gradient": 1e-4}
TARGETS = {"value": 1.25, "gradient": 2}


def _data():
    random = np.random.default_rng(0)
    return random.normal(size=(100, 20)), random.normal(size=100)


def _task(solve, case):
    import jax

    solve = partial(solve, *_data())
    return partial(solve if case == "value" else jax.grad(lambda own: solve(own).sum()), WEIGHT)


def _ours(case, tiny):
    import randprox_jax as rp

    return _task(lambda A, b, weight: rp.solve(rp.models.lasso(A, b, weight)).x, case)


def _jaxopt(case, tiny):
    import jaxopt

    def loss(x, A, b):
        return ((A @ x - b) ** 2).sum() / 2

    def solve(A, b, weight):
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=1e-6)
        return solver.run(np.zeros(A.shape[1]), weight, A, b).params

    return _task(solve, case)


CONTENDERS = {
    f"{name}, {case}": fresh(partial(task, case))
    for case in TARGETS
    for name, task in (("randprox-jax", _ours), ("jaxopt", _jaxopt))
}


def comparisons(answers):
    times = {name: own for name, (_, own) in answers.items()}
    pairs = ((f"randprox-jax, {case}", f"jaxopt, {case}") for case in TARGETS)
    return [compare_first_calls("", ours, times[ours], {peer: times[peer]}) for ours, peer in pairs]


def figures(seconds, answers):
    from sklearn.linear_model import Lasso

    A, b = _data()
    x = Lasso(WEIGHT / len(b), fit_intercept=False, tol=1e-14).fit(A, b).coef_
    active = A[:, x != 0]
    exact = {"value": x, "gradient": -np.linalg.solve(active.T @ active, np.sign(x[x != 0])).sum()}
    for name, (answer, _) in answers.items():
        case = name.partition(", ")[2]
        error = np.linalg.norm(answer - exact[case]) / np.linalg.norm(exact[case])
        assert error <= ACCURACY[case], (name, error)
    first = medians(answers)
    ratios = {case: first[f"randprox-jax, {case}"] / first[f"jaxopt, {case}"] for case in TARGETS}
    return [
        *(Figure(f"first {case}, times jaxopt's", ratios[case], TARGETS[case]) for case in TARGETS),
        *(Figure(f"seconds of {name}, without imports", own) for name, own in first.items()),
    ]
