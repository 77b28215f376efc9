"""The diagonal metric, which large problems take, on data of any scale."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import models, operators as op
from randprox_jax.operators._linalg._squares import squares_of
from tests.models.test_models import model_and_optimum
from tests.models.twins import times

DIAGONAL = rp.Auto(factorize=False)


# One for each way in which data reach the metric: through f, a plain K, and a K with a bound.
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["overlapping_group_lasso", "svm", "linear_program"])
@pytest.mark.optimized
def test_any_scaling(name):
    cases = [("standardized", 1e-6), ("standardized", 1e6), ("badly scaled", 1.0), ("wine", 1.0)]
    for data, factor in cases:
        model, optimum = model_and_optimum(name, data)
        objective = rp.solve(times(factor, model), DIAGONAL).objective / factor
        assert objective == pytest.approx(optimum, rel=1e-5), (data, factor)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_a_large_lasso_is_blind_to_the_scales_of_its_columns_and_its_objective():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(300, 1500)), random.normal(size=300)
    scales = random.permutation(np.geomspace(1e-3, 1e3, 1500))
    for columns, size in [(scales**0, 1), (scales, 1e-3), (scales, 1e3)]:
        problem = models.lasso(size * A * columns, size * b, 20 * size**2 * columns)
        solution = rp.solve(problem, max_steps=1000)
        x = np.array(solution.x) * columns
        pull = (b - A @ x) @ A / 20
        assert "working sets" in solution.method
        assert abs(pull).max() <= 1 + 1e-5
        np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-5)


def test_the_squares_of_a_large_matrix_are_not_stored():
    random = np.random.default_rng(0)
    A, x, u = (random.normal(size=shape) for shape in [(2003, 500), (500, 2), (2003, 2)])

    def products(A, x, u):
        forward, backward = squares_of(op.as_operator(A), x)
        return forward(x), backward(u)

    compiled = jax.jit(products).lower(A, x, u).compile()
    for found, due in zip(compiled(A, x, u), (A**2 @ x, A.T**2 @ u), strict=True):
        np.testing.assert_allclose(found, due, atol=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < A.nbytes / 4
