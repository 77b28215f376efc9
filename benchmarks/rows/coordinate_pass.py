"""A pass of coordinate steps against one full iteration, on a sparse fused lasso."""

from functools import partial

import numpy as np

from ..harness import Figure

TITLE = "n coordinate steps on a sparse fused lasso, n = 20,000, 50 nonzeros a column"
PASSES = 200


def _passes(method, tiny):
    import jax
    import scipy.sparse

    import randprox_jax as rp

    n, random = 200 if tiny else 20_000, np.random.default_rng(0)
    A = scipy.sparse.random_array(
        (2 * n, n), density=25 / n, rng=random, data_sampler=random.standard_normal
    )
    b = A @ np.repeat(random.normal(size=20), n // 20) + random.normal(size=2 * n)
    fn = rp.functions
    problem = rp.Problem(
        fn.LeastSquares(A, b), fn.L1Norm(1), fn.L1Norm(1), rp.operators.Difference(n)
    )
    stepper = (rp.CoordinatePrimalDual() if method == "coordinates" else rp.PDDY()).bind(problem)
    start, steps = stepper.init(), PASSES * int(stepper.steps_per_pass)
    return lambda: np.asarray(stepper.advance(start, jax.random.key(0), steps).x)


CONTENDERS = {
    "CoordinatePrimalDual": partial(_passes, "coordinates"),
    "PDDY": partial(_passes, "whole"),
}


def figures(seconds, answers):
    own, whole = (answers[name] for name in CONTENDERS)
    assert np.linalg.norm(own - whole) < 0.01 * np.linalg.norm(whole)
    ratio = seconds["CoordinatePrimalDual"] / seconds["PDDY"]
    return [Figure("n coordinate steps, in full iterations", ratio, at_most=5)]
