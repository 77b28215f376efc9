"""The first solve of a fresh process, compilation included, against jaxopt."""

import gc
import pickle
import statistics
import subprocess
import sys
import time

import numpy as np

from ..comparison import compare_first_calls
from ..harness import Figure

TITLE = "a fresh process that solves a 100 x 20 lasso"

WEIGHT = 3.0
# The relative error that x may have.
ACCURACY = 1e-6


def _data():
    random = np.random.default_rng(0)
    return random.normal(size=(100, 20)), random.normal(size=100)


def _ours():
    import randprox_jax as rp

    return lambda A, b: rp.solve(rp.models.lasso(A, b, WEIGHT)).x


def _jaxopt():
    import jaxopt

    def loss(x, A, b):
        return ((A @ x - b) ** 2).sum() / 2

    def solve(A, b):
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=1e-6)
        return solver.run(np.zeros(A.shape[1]), WEIGHT, A, b).params

    return solve


def _first_call(load):
    """The answer and its time, without the imports and the start of the backend."""
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    solve, data = load(), _data()
    jax.devices()
    # The imports leave a full collection due, which would fall on one side by chance.
    gc.collect()
    start = time.perf_counter()
    return np.asarray(solve(*data)), time.perf_counter() - start


def _in_fresh_processes(load):
    times = []

    def run():
        x, seconds = pickle.loads(subprocess.check_output([sys.executable, "-m", __name__, load]))
        times.append(seconds)
        return x, times

    return lambda tiny: run


CONTENDERS = {"randprox-jax": _in_fresh_processes("ours"), "jaxopt": _in_fresh_processes("jaxopt")}


def comparisons(answers):
    ours, theirs = (times for _, times in answers.values())
    return [compare_first_calls("", "randprox-jax", ours, {"jaxopt": theirs})]


def figures(seconds, answers):
    from sklearn.linear_model import Lasso

    A, b = _data()
    exact = Lasso(WEIGHT / len(b), fit_intercept=False, tol=1e-14).fit(A, b).coef_
    for name, (x, _) in answers.items():
        assert np.linalg.norm(x - exact) <= ACCURACY * np.linalg.norm(exact), name
    first = {name: statistics.median(times) for name, (_, times) in answers.items()}
    return [
        Figure("first call, times jaxopt's", first["randprox-jax"] / first["jaxopt"], at_most=2),
        *(Figure(f"seconds of {name}, without imports", own) for name, own in first.items()),
    ]


if __name__ == "__main__":
    pickle.dump(_first_call({"ours": _ours, "jaxopt": _jaxopt}[sys.argv[1]]), sys.stdout.buffer)
