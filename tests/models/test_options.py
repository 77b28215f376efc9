"""Intercepts, sample weights, channels and empty parts, mostly by the values of the objective."""

import inspect

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import randprox_jax as rp
from randprox_jax import models

random = np.random.default_rng(0)
A = random.normal(size=(6, 4)) * (random.random((6, 4)) < 0.7)
B, W, C = random.normal(size=6), random.normal(size=4), 0.7
REPEATS = np.array([2, 0, 1, 3, 1, 1])
L = random.normal(size=(2, 4))
# The targets, and the arguments that follow them.
LINEAR = {
    "lasso": (B, 0.3),
    "elastic_net": (B, 0.2, 0.3),
    "fused_lasso": (B, 0.3, np.array([1.0, 2.0, 3.0])),
    "group_lasso": (B, [[0, 1], [3]], 0.3),
    "overlapping_group_lasso": (B, [[0, 1], [1, 3]], 0.3),
    "pca_lasso": (B, [L], 0.3, 0.2),
    "square_root_lasso": (B, 0.3),
    "constrained_least_squares": (B, L, L @ W),
    "tv_l1_regression": (B, (2, 2), 0.3, 0.2),
    "quantile_regression": (B, 0.8, 0.2, 0.3),
    "huber_regression": (B, 0.9, 0.2, 0.3),
    "poisson_regression": (np.arange(6.0), 0.2, 0.3),
    "logistic_regression": (np.sign(B), 0.2, 0.3),
    "svm": (np.sign(B), 0.2),
    "multinomial_regression": (np.arange(6) % 3, 0.2, 0.3),
}
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "host": aslinearoperator}


@jax.jit
def value(problem, x):
    return problem.f(x) + problem.g(x) + problem.h.finite_part(problem.K(x))


def test_every_model_of_samples_is_listed():
    takes_samples = {
        name
        for name in models.__all__
        if next(iter(inspect.signature(getattr(models, name)).parameters)) == "A"
    }
    assert takes_samples == {*LINEAR, "dantzig_selector"}


@pytest.mark.parametrize(
    "form", ["sparse", *(pytest.param(own, marks=pytest.mark.slow) for own in ("dense", "host"))]
)
@pytest.mark.parametrize("name", LINEAR)
def test_a_weight_repeats_a_sample_and_an_intercept_shifts_it_for_free(name, form):
    model, (targets, *rest) = getattr(models, name), LINEAR[name]
    problem = model(FORMS[form](A), targets, *rest, intercept=True, sample_weight=REPEATS)
    w, c = W, np.array([C])
    if name == "multinomial_regression":
        w, c = np.outer(W, [1, -2, 0.5]), C * np.array([[1, -2, 0.5]])
    # At this w, the matrix gives by itself what A gives with the intercept.
    shifted = A + C * W / (W @ W)
    plain = model(np.repeat(shifted, REPEATS, axis=0), np.repeat(targets, REPEATS), *rest)
    x = np.concatenate([w, c])
    if name == "tv_l1_regression":
        w, x = W.reshape(2, 2), (W.reshape(2, 2), C)
    assert_allclose(value(problem, x), value(plain, w), rtol=1e-12)
    if name == "constrained_least_squares":
        assert_allclose(problem.K(x), L @ W)
    if form == "sparse":
        assert all(leaf.shape[:2] not in ((6, 4), (6, 5)) for leaf in jax.tree.leaves(problem))


@pytest.mark.parametrize("form", FORMS)
def test_the_dantzig_selector_leaves_no_mean_in_the_weighted_residuals(form):
    problem = models.dantzig_selector(FORMS[form](A), B, 0.3, True, sample_weight=REPEATS)
    x, residuals = np.append(W, C), REPEATS * (A @ W + C - B)
    correlations, room = np.append(A.T @ residuals, residuals.sum()), [0.3] * 4 + [0]
    assert_allclose(problem.K(x) - problem.h.upper, correlations - room)
    assert_allclose(problem.K(x) - problem.h.lower, correlations + room)
    assert_allclose(problem.g(x), abs(W).sum())


def test_several_targets_have_an_intercept_each():
    targets, x = np.outer(B, [1, 2]), np.outer(np.append(W, C), [1, -1])
    problem = models.lasso(A, targets, 0.3, True, sample_weight=REPEATS)
    loss = REPEATS @ np.sum((A @ x[:-1] + x[-1] - targets) ** 2, axis=1) / 2
    assert_allclose(value(problem, x), loss + 0.3 * abs(x[:-1]).sum())


def test_the_poisson_prox_is_exact_for_any_weight():
    loss = models.poisson_regression(A, np.arange(6.0), sample_weight=REPEATS).h
    v = np.array([-30, 1e3, 0, 2, 50, -1.0])
    z = loss.prox(v, 0.5)
    expected = 0.5 * REPEATS * (np.exp(np.minimum(z, 99)) - np.arange(6))
    assert_allclose(v - z, expected, atol=1e-12)
    assert np.isfinite(loss(z))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: models.lasso(A, B, 1, sample_weight=-(B**2)), "sample_weight must be finite"),
        (lambda: models.lasso(A, B, 1, sample_weight=W), r"one number or 6, got shape \(4,\)"),
        (lambda: models.group_lasso(A, B, [[3, 4]], 1, True), "4 columns of A, got index 4"),
        (lambda: models.quantile_regression(A, B, 1.5), "at most 1, got 1.5"),
        (lambda: models.poisson_regression(A, -(B**2)), "counts must be"),
        (lambda: models.multinomial_regression(A, np.sign(B)), "whole numbers from 0 to 1"),
        (lambda: models.graphical_lasso(A, 0.1), "square matrix"),
        (lambda: models.tv_denoising(A, 0.1, channel_axis=2), "channel_axis must be"),
        (lambda: models.linear_program(W, A[:0], None, B), "A has no rows"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.slow
def test_a_traced_negative_weight_is_no_success():
    @jax.jit
    def succeeds(weights):
        problem = models.square_root_lasso(A, B, 0.1, sample_weight=weights)
        return rp.solve(problem, throw=False).success

    assert succeeds(REPEATS + 1.0)
    assert not succeeds(REPEATS - 0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["poisson_regression", "quantile_regression"])
def test_the_derivative_in_a_weight_of_zero_is_that_of_adding_the_sample(name):
    targets, *rest = LINEAR[name]

    @jax.jit
    @jax.value_and_grad
    def fitted(weight):
        weights = REPEATS + weight * (REPEATS == 0)
        problem = getattr(models, name)(A, targets, *rest[:-2], 9.0, sample_weight=weights)
        return rp.solve(problem, rtol=1e-11).x @ W

    at_zero, slope = fitted(0.0)
    assert abs(slope) > 1e-3
    assert_allclose(slope, (fitted(1e-5)[0] - at_zero) / 1e-5, rtol=1e-3)


IMAGE, POINT = random.normal(size=(2, 4, 5))
KNOWN, COLOR = random.random((4, 5)) < 0.7, np.array([2, -1, 2]) / 3
IMAGING = {
    "tv_denoising": (0.3,),
    "tv_deblurring": (random.random((2, 3)), 0.3),
    "tv_inpainting": (KNOWN, 0.3),
    "tgv_denoising": (0.3, 0.2),
}


@pytest.mark.parametrize("axis", [-1, 0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", IMAGING)
def test_an_image_in_one_hue_costs_what_the_gray_one_does(name, axis):
    def colored(image, axis=axis):
        return np.moveaxis(image[..., None] * COLOR, -1, axis)

    model, gray, x = getattr(models, name), POINT, colored(POINT)
    if name == "tgv_denoising":
        gray, x = (POINT, (IMAGE, POINT)), (x, (colored(IMAGE, -1), colored(POINT, -1)))
    problem = model(colored(IMAGE), *IMAGING[name], channel_axis=axis)
    assert_allclose(value(problem, x), value(model(IMAGE, *IMAGING[name]), gray), rtol=1e-12)


def test_a_fused_lasso_with_one_column_is_a_lasso():
    a = A[:, 0]
    x = rp.solve(models.fused_lasso(A[:, :1], B, 0.01, 5.0)).x
    assert_allclose(x, [np.sign(a @ B) * (abs(a @ B) - 0.01) / (a @ a)], rtol=1e-6)


@pytest.mark.slow
def test_a_program_without_rows():
    for rows in (A[:0], scipy.sparse.csr_array((0, 4)), []):
        problem = models.linear_program(W, rows, [], None, bounds=(-1, 2))
        assert_allclose(rp.solve(problem).x, np.where(W > 0, -1, 2))


@pytest.mark.slow
def test_a_program_without_rows_may_be_unbounded_or_quadratic():
    unbounded = models.linear_program(W, A[:0], None, None, bounds=(None, 2))
    assert rp.solve(unbounded, throw=False).result == rp.Result.unbounded
    x = rp.solve(models.quadratic_program(A.T @ A, W, A[:0], None, None)).x
    assert_allclose(x, -np.linalg.solve(A.T @ A, W), rtol=1e-5)
