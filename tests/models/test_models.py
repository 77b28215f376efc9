"""With no solver and no steps given, every model reaches CVXPY's optimum, however it is scaled."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import randprox_jax as rp
from randprox_jax import models
from tests.models.twins import TWINS, USES_MATRIX, times
from tests.tiers import in_ci


def standardized():
    random = np.random.default_rng(0)
    A = random.normal(size=(178, 13)) + 0.5 * random.normal(size=(178, 1))
    return A, A @ (random.normal(size=13) * (np.arange(13) % 3 > 0)) + random.normal(size=178)


def badly_scaled():
    A, b = standardized()
    return A * np.random.default_rng(1).permutation(np.geomspace(1e-3, 1e3, 13)), b


def raw(load):
    A, classes = load(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(A))
    return A[order], np.where(classes[order] == 0, 1.0, -1.0)


DATA = {
    "standardized": standardized,
    "badly scaled": badly_scaled,
    "breast cancer": lambda: raw(load_breast_cancer),
    "wine": lambda: raw(load_wine),
}
# These run by default; CI runs all.
QUICK = {"fused_lasso"}
IN_CI = QUICK | {"linear_program", "tv_denoising", "sparse_svm_with_intercept", "elastic_net"}


@functools.cache
def model_and_optimum(name, data):
    model, objective, constraints = TWINS[name](*(DATA[data]() if name in USES_MATRIX else ()))
    twin = cp.Problem(cp.Minimize(objective), constraints)
    twin.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert twin.status == cp.OPTIMAL
    return model, twin.value


def each(names, quick=()):
    """A model's cases share one program in each precision, so CI takes the same models for all."""
    return pytest.mark.parametrize("name", in_ci(sorted(names), IN_CI & set(names), quick))


def test_every_model_has_a_twin():
    assert set(models.__all__) <= set(TWINS)


@each(TWINS, QUICK)
def test_any_scaling(name):
    # These cases have one shape and one structure, so they are compiled once.
    cases = [("standardized", factor) for factor in (1.0, 1e-6, 1e6)]
    cases += [("badly scaled", 1.0), ("wine", 1.0)] * (name in USES_MATRIX)
    for data, factor in cases:
        model, optimum = model_and_optimum(name, data)
        objective = rp.solve(times(factor, model)).objective / factor
        assert objective == pytest.approx(optimum, rel=1e-5), (data, factor)


@each(USES_MATRIX)
def test_raw_breast_cancer_data(name):
    model, optimum = model_and_optimum(name, "breast cancer")
    assert rp.solve(model).objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
def test_a_small_slope_is_not_lost_beside_large_constraints():
    data = load_diabetes(return_X_y=True, scaled=False)
    model, objective, constraints = TWINS["dantzig_selector"](*data)
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(cp.HIGHS)
    for factor in (1.0, 1e-6, 1e-12):
        assert rp.solve(times(factor, model)).objective / factor == pytest.approx(optimum, rel=1e-5)


@pytest.mark.exhaustive
@each(TWINS)
def test_float32_reaches_its_default_tolerance(name):
    _, optimum = model_and_optimum(name, "standardized")
    with jax.enable_x64(False):
        model, _, _ = TWINS[name](*(standardized() if name in USES_MATRIX else ()))
        solution = rp.solve(model)
    assert solution.objective.dtype == np.float32
    assert solution.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("classifier", [models.logistic_regression, models.svm])
def test_an_intercept_keeps_the_precision_and_takes_no_weight(classifier):
    A, labels = np.eye(3, dtype=np.float32), [1, -1, 1]
    assert classifier(A, labels, 0.5, intercept=True).dtype == np.float32
    with pytest.raises(ValueError, match=r"l2 must be one number or 3, got shape \(4,\)"):
        classifier(A, labels, np.ones(4), intercept=True)
