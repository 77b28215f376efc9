"""`Auto` samples the terms of h or of f where there are many."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

KEY = jax.random.key(0)
UNKNOWNS = 130
_random = np.random.default_rng(0)
A, B = _random.normal(size=(2048, UNKNOWNS)), _random.normal(size=2048)


def misfit(x, example):
    return (example[0] @ x - example[1]) ** 2 / 2


def like_terms(count):
    shares = A[: 2 * count].reshape(count, 2, -1), B[: 2 * count].reshape(count, 2)
    return rp.Problem(h=fn.Stacked(fn.LeastSquares, *shares), K=op.Replicate(count))


def unlike_terms(rows):
    terms = [fn.L1Norm(), fn.L2Norm()] * 8
    return rp.Problem(fn.SquaredNorm(), h=terms, K=(A[:rows],) * len(terms))


@pytest.mark.exhaustive
def test_sampled_proxes_alone_reach_the_answer():
    solution = rp.solve(like_terms(256), key=KEY, rtol=1e-6)
    assert "sampled terms" in solution.method
    assert solution.state.is_early
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A[:512], B[:512])[0], atol=1e-5)


@pytest.mark.slow
def test_sampled_gradients_alone_reach_the_answer():
    rows = abs(A) / np.linalg.norm(A, axis=1, keepdims=True)
    problem = rp.Problem(fn.FiniteSum(misfit, (rows, B), 1.0), fn.SquaredNorm(), like=(UNKNOWNS,))
    solution = rp.solve(problem, rp.Auto(factorize=False), key=KEY)
    assert "SVRG" in solution.method
    assert solution.state.is_early
    exact = np.linalg.solve(rows.T @ rows + np.eye(UNKNOWNS), rows.T @ B)
    np.testing.assert_allclose(solution.x, exact, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "samples"),
    [
        (lambda: like_terms(8), False),
        (lambda: rp.Problem(fn.FiniteSum(misfit, (A, B)), like=(UNKNOWNS,)), False),
        (lambda: unlike_terms(2), False),
        (lambda: unlike_terms(300), True),
    ],
    ids=["few terms", "no smoothness", "light terms", "heavy terms"],
)
def test_what_is_sampled(build, samples):
    stepper = jax.eval_shape(rp.Auto(random=True, factorize=False).bind, build())
    assert ("sampled terms" in stepper.method_name) == samples
