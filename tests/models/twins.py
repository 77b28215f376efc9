"""Every model beside the same problem in CVXPY.

A twin takes a data matrix A and targets b, or nothing. It returns the model, and CVXPY's objective
and constraints.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, models

TWINS = {}
USES_MATRIX = set()
_random = np.random.default_rng(1)
IMAGE = np.add.outer(np.arange(6) > 2, np.linspace(0, 1, 5)) + 0.1 * _random.normal(size=(6, 5))
KNOWN = _random.random(IMAGE.shape) < 0.7
KERNEL = np.outer([1, 4, 1], [1, 2, 1]) / 24


def twin(function):
    TWINS[function.__name__] = function
    if function.__code__.co_argcount:
        USES_MATRIX.add(function.__name__)
    return function


def times(factor, problem):
    """The problem with its whole objective multiplied."""
    f, g, h = (factor * getattr(problem, t) if problem.has(t) else None for t in "fgh")
    if isinstance(problem.h, fn.SeparableSum):
        h = tuple(factor * term for term in problem.h.functions)
    return rp.Problem(f, g, h, None if h is None else problem.K, problem.like)


def _unknown(A):
    return cp.Variable(A.shape[1])


def _loss(A, b, x):
    return cp.sum_squares(A @ x - b) / 2


def _labels(b):
    return np.where(b > np.median(b), 1.0, -1.0)


def _differences(x):
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, x.shape[1]))])
    return down, cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((x.shape[0], 1))])


def _norm21(*parts):
    return cp.sum(cp.norm(cp.vstack([cp.vec(part, "C") for part in parts]), axis=0))


@twin
def lasso(A, b):
    x = _unknown(A)
    return models.lasso(A, b, 1.5), _loss(A, b, x) + 1.5 * cp.norm1(x), []


@twin
def fused_lasso(A, b):
    x = _unknown(A)
    penalty = 0.5 * cp.norm1(x) + 2 * cp.norm1(cp.diff(x))
    return models.fused_lasso(A, b, 0.5, 2), _loss(A, b, x) + penalty, []


@twin
def group_lasso(A, b):
    x, groups = _unknown(A), [[0, 1, 2], [3], [4, 6]]
    penalty = 3 * sum(cp.norm2(x[group]) for group in groups)
    return models.group_lasso(A, b, groups, 3), _loss(A, b, x) + penalty, []


@twin
def overlapping_group_lasso(A, b):
    x, groups = _unknown(A), [[0, 1, 2], [2, 3], [3, 4, 5, 6, 7]]
    penalty = 3 * sum(cp.norm2(x[group]) for group in groups)
    return models.overlapping_group_lasso(A, b, groups, 3), _loss(A, b, x) + penalty, []


@twin
def pca_lasso(A, b):
    x, projections = _unknown(A), np.random.default_rng(2).normal(size=(3, 2, A.shape[1]))
    penalty = 0.5 * cp.norm1(x) + 2 * sum(cp.norm2(L @ x) for L in projections)
    return models.pca_lasso(A, b, projections, 0.5, 2), _loss(A, b, x) + penalty, []


@twin
def square_root_lasso(A, b):
    x = _unknown(A)
    return models.square_root_lasso(A, b, 0.5), cp.norm2(A @ x - b) + 0.5 * cp.norm1(x), []


@twin
def dantzig_selector(A, b):
    x, radius = _unknown(A), 0.5 * np.linalg.norm(A, axis=0)
    within = cp.abs((A.T @ A / radius[:, None]) @ x - A.T @ b / radius) <= 1
    return models.dantzig_selector(A, b, radius), cp.norm1(x), [within]


@twin
def tv_l1_regression(A, b):
    x = cp.Variable((2, 4))
    penalty = 0.5 * cp.sum(cp.abs(x)) + 2 * _norm21(*_differences(x))
    model = models.tv_l1_regression(A[:, :8], b, (2, 4), 0.5, 2)
    return model, _loss(A[:, :8], b, cp.vec(x, "C")) + penalty, []


@twin
def logistic_regression(A, b):
    x, labels = _unknown(A), _labels(b)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x)))
    penalty = 0.7 * cp.sum_squares(x) / 2 + 0.4 * cp.norm1(x)
    return models.logistic_regression(A, labels, l2=0.7, l1=0.4), loss + penalty, []


@twin
def logistic_regression_with_intercept(A, b):
    x, labels, l1 = _unknown(A), _labels(b), np.linspace(0.2, 0.6, A.shape[1])
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x + cp.Variable())))
    penalty = 0.7 * cp.sum_squares(x) / 2 + l1 @ cp.abs(x)
    return models.logistic_regression(A, labels, 0.7, l1, intercept=True), loss + penalty, []


@twin
def svm(A, b):
    x, labels = _unknown(A), _labels(b)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, A @ x)))
    return models.svm(A, labels, 2.0), loss + cp.sum_squares(x), []


@twin
def sparse_svm_with_intercept(A, b):
    x, labels = _unknown(A), _labels(b)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, A @ x + cp.Variable())))
    model = models.svm(scipy.sparse.csr_array(A), labels, 2.0, intercept=True)
    return model, loss + cp.sum_squares(x), []


@twin
def constrained_least_squares(A, b):
    x = _unknown(A)
    model = models.constrained_least_squares(A[3:], b[3:], A[:3], b[:3])
    return model, _loss(A[3:], b[3:], x), [A[:3] @ x == b[:3]]


@twin
def quadratic_program(A, b):
    x, C, high = _unknown(A), A[:6], 3 / np.linalg.norm(A, axis=0)
    model = models.quadratic_program(A.T @ A, -A.T @ b, C, -0.1, 0.2, (None, high), b @ b / 2)
    return model, _loss(A, b, x), [C @ x >= -0.1, C @ x <= 0.2, x <= high]


@twin
def linear_program(A, b):
    x, c, upper = _unknown(A), -abs(A.T @ b), 1 + abs(b)
    model = models.linear_program(c, A, -1, upper, bounds=(0, None), offset=-3)
    return model, c @ x - 3, [A @ x >= -1, A @ x <= upper, x >= 0]


def _weights(b):
    return np.arange(len(b)) % 4 * 0.75


def _linear_model(A, b):
    """The options, the weights, w, and the predictions of a model with weights and an intercept."""
    w, weights = _unknown(A), _weights(b)
    return {"intercept": True, "sample_weight": weights}, weights, w, A @ w + cp.Variable()


@twin
def elastic_net(A, b):
    options, weights, w, fit = _linear_model(A, b)
    objective = weights @ cp.square(fit - b) / 2 + cp.sum_squares(w) + 1.5 * cp.norm1(w)
    return models.elastic_net(A, b, 2.0, 1.5, **options), objective, []


@twin
def poisson_regression(A, b):
    (options, weights, w, fit), counts = _linear_model(A, b), np.round(2 * abs(b + 0.5))
    loss = weights @ (cp.exp(fit) - cp.multiply(counts, fit))
    penalty = 0.7 * cp.sum_squares(w) / 2 + 0.4 * cp.norm1(w)
    return models.poisson_regression(A, counts, 0.7, 0.4, **options), loss + penalty, []


@twin
def quantile_regression(A, b):
    options, weights, w, fit = _linear_model(A, b)
    objective = weights @ cp.maximum(0.8 * (b - fit), 0.2 * (fit - b)) + 0.4 * cp.norm1(w)
    return models.quantile_regression(A, b, 0.8, l1=0.4, **options), objective, []


@twin
def huber_regression(A, b):
    options, weights, w, fit = _linear_model(A, b)
    objective = weights @ cp.huber(fit - b, 0.3) / 2 + 0.7 * cp.sum_squares(w) / 2
    model = models.huber_regression(scipy.sparse.csr_array(A), b, 0.3, 0.7, **options)
    return model, objective, []


@twin
def multinomial_regression(A, b):
    W, weights = cp.Variable((A.shape[1], 3)), _weights(b)
    labels = np.argsort(np.argsort(b, kind="stable")) * 3 // len(b)
    fit = A @ W + np.ones((len(b), 1)) @ cp.Variable((1, 3))
    losses = cp.log_sum_exp(fit, axis=1) - cp.sum(cp.multiply(np.eye(3)[labels], fit), axis=1)
    objective = weights @ losses + 0.7 * cp.sum_squares(W) / 2 + 0.4 * cp.sum(cp.abs(W))
    model = models.multinomial_regression(A, labels, 0.7, 0.4, True, sample_weight=weights)
    return model, objective, []


@twin
def graphical_lasso():
    X, covariance = cp.Variable((5, 5), symmetric=True), np.cov(IMAGE.T) * 10
    penalty = 0.3 * cp.sum(cp.multiply(1 - np.eye(5), cp.abs(X)))
    objective = cp.trace(covariance @ X) - cp.log_det(X) + penalty
    return models.graphical_lasso(covariance, 0.3), objective, []


def _clients(A, b):
    rows = len(A) // 3 * 3
    return A[:rows].reshape(3, -1, A.shape[1]), b[:rows].reshape(3, -1)


@twin
def federated_learning(A, b):
    x, clients = _unknown(A), _clients(A, b)
    loss = sum(_loss(*client, x) for client in zip(*clients, strict=True))
    return models.federated_learning(fn.LeastSquares, *clients), loss, []


@twin
def personalized_federated_learning(A, b):
    x, clients = cp.Variable((3, A.shape[1])), _clients(A, b)
    loss = sum(_loss(*client, x[i]) for i, client in enumerate(zip(*clients, strict=True)))
    model = models.personalized_federated_learning(fn.LeastSquares, *clients, coupling=4)
    return model, loss + 2 * cp.sum_squares((np.eye(3) - 1 / 3) @ x), []


@twin
def intersection_projection():
    x, point = cp.Variable(5), 2 * IMAGE[3] - 3
    sets = [fn.L2Ball(1.0), fn.Halfspace(np.ones(5), -0.2), fn.Box(-0.4, 0.7)]
    inside = [cp.norm2(x) <= 1, cp.sum(x) <= -0.2, x >= -0.4, x <= 0.7]
    return models.intersection_projection(point, sets), cp.sum_squares(x - point) / 2, inside


@twin
def trend_filtering():
    x, signal = cp.Variable(IMAGE.size), IMAGE.ravel()
    objective = cp.sum_squares(x - signal) / 2 + 0.3 * cp.norm1(cp.diff(x, 2))
    return models.trend_filtering(signal, 0.3), objective, []


@twin
def tv_denoising():
    x = cp.Variable(IMAGE.shape)
    objective = cp.sum_squares(x - IMAGE) / 2 + 0.1 * _norm21(*_differences(x))
    return models.tv_denoising(IMAGE, 0.1), objective, []


@twin
def tv_deblurring():
    x, (height, width) = cp.Variable(IMAGE.shape), IMAGE.shape
    blurred = sum(
        tap * np.roll(np.eye(height), i - 1, 0) @ x @ np.roll(np.eye(width), j - 1, 1)
        for (i, j), tap in np.ndenumerate(KERNEL)
    )
    objective = cp.sum_squares(blurred - IMAGE) / 2 + 0.05 * _norm21(*_differences(x))
    return models.tv_deblurring(IMAGE, KERNEL, 0.05), objective, []


@twin
def tv_inpainting():
    x = cp.Variable(IMAGE.shape)
    objective = cp.sum_squares(cp.multiply(KNOWN, x - IMAGE)) / 2 + 0.1 * _norm21(*_differences(x))
    return models.tv_inpainting(np.where(KNOWN, IMAGE, np.nan), KNOWN, 0.1), objective, []


@twin
def tgv_denoising():
    y, down, right = (cp.Variable(IMAGE.shape) for _ in range(3))
    rows, columns = (np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)]) for n in IMAGE.shape)
    first = _norm21(rows @ y - down, y @ columns.T - right)
    second = _norm21(rows.T @ down, right @ columns, (rows.T @ right + down @ columns) / 2**0.5)
    objective = cp.sum_squares(y - IMAGE) / 2 + 0.1 * first + 0.08 * second
    return models.tgv_denoising(IMAGE, 0.1, 0.08), objective, []


@twin
def tv_denoising_in_color():
    image, planes = np.stack([IMAGE, IMAGE**2]), [cp.Variable(IMAGE.shape) for _ in range(2)]
    misfit = sum(cp.sum_squares(x - own) for x, own in zip(planes, image, strict=True)) / 2
    variation = _norm21(*(part for x in planes for part in _differences(x)))
    return models.tv_denoising(image, 0.1, channel_axis=0), misfit + 0.1 * variation, []


@twin
def matrix_completion():
    x = cp.Variable(IMAGE.shape)
    objective = cp.sum_squares(cp.multiply(KNOWN, x - IMAGE)) / 2 + 0.3 * cp.normNuc(x)
    return models.matrix_completion(np.where(KNOWN, IMAGE, np.nan), KNOWN, 0.3), objective, []
