"""The first gradient of a QP in a fresh process, called as it is and under `jit`, against qpax."""

from functools import partial
from itertools import islice

import numpy as np

from ..comparison import compare_first_calls
from ..harness import Figure
from . import qp_layer
from ._fresh import fresh, medians

TITLE = "a fresh process that differentiates a QP of 30 unknowns and 55 rows"

# The first of the tiny QPs ends at a vertex, where the gradient is 0.
MEMBER = 1
CASES = ("eager", "jit")
# qpax differentiates a relaxed problem, so its gradients are only near the exact ones.
ACCURACY = {"randprox-jax": 1e-6, "qpax": 0.2}


def _task(solve, case, tiny):
    import jax

    data, weights, equations = qp_layer._data(tiny)
    P, q, A, b = (own[MEMBER] for own in data)
    gradient = jax.grad(lambda q: weights[MEMBER] @ solve(equations, P, q, A, b))
    return partial(jax.jit(gradient) if case == "jit" else gradient, q)


def _ours(case, tiny):
    import randprox_jax as rp

    def solve(equations, P, q, A, b):
        lower = np.where(np.arange(len(b)) < equations, b, -np.inf)
        return rp.solve(rp.models.quadratic_program(P, q, A, lower, b)).x

    return _task(solve, case, tiny)


def _qpax(case, tiny):
    import qpax

    def solve(equations, P, q, A, b):
        rows = A[:equations], b[:equations], A[equations:], b[equations:]
        return qpax.solve_qp_primal(P, q, *rows, target_kappa=1e-5)

    return _task(solve, case, tiny)


CONTENDERS = {
    f"{name}, {case}": fresh(partial(task, case))
    for case in CASES
    for name, task in (("randprox-jax", _ours), ("qpax", _qpax))
}
ONCE = {"randprox-jax, jit"}


def comparisons(answers):
    times = {name: own for name, (_, own) in answers.items()}
    pairs = ((f"randprox-jax, {case}", f"qpax, {case}") for case in CASES)
    return [compare_first_calls("", ours, times[ours], {peer: times[peer]}) for ours, peer in pairs]


def figures(seconds, answers):
    size = len(answers["qpax, jit"][0])
    exact = next(islice(qp_layer._exact(tiny=size < 30), MEMBER, None))[:size]
    for name, (gradient, _) in answers.items():
        error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
        assert error <= ACCURACY[name.partition(",")[0]], (name, error)
    first = medians(answers)
    ratios = {case: first[f"randprox-jax, {case}"] / first[f"qpax, {case}"] for case in CASES}
    return [
        *(Figure(f"{case}: times qpax's", ratio, at_most=1.25) for case, ratio in ratios.items()),
        *(Figure(f"seconds of {name}, without imports", own) for name, own in first.items()),
    ]
