"""Least squares with penalties. The loss is |y - Xw - c|^2 / (2 n), for n samples."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from sklearn import linear_model
from sklearn.base import MultiOutputMixin

from .. import functions as fn, models
from .._core.checks import require_count
from ..problem import Problem
from ._base import TOL, Regressor, Weights, constraints_of

_SHARED = ("alpha", "fit_intercept", "tol", "warm_start", "random_state")


def elastic_net(
    X: Any, y: np.ndarray, weights: Weights, l2: float, l1: float, intercept: bool, positive: bool
) -> Problem:
    """`models.elastic_net`, with w >= 0 if `positive`."""
    problem = models.elastic_net(X, y, l2, l1, intercept, sample_weight=weights)
    if not positive:
        return problem
    is_coefficient = np.arange(X.shape[1] + intercept) < X.shape[1]
    lower = np.where(is_coefficient, 0.0, -np.inf)
    return Problem(problem.f + fn.Linear(l1 * is_coefficient), fn.Box(lower))


class _Sparse(MultiOutputMixin, Regressor):
    @property
    def sparse_coef_(self) -> scipy.sparse.csr_array:
        """`coef_` as a sparse matrix."""
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))


class ElasticNet(_Sparse):
    """|y - Xw - c|^2 / (2 n) + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2."""

    _parameter_constraints: ClassVar = constraints_of(linear_model.ElasticNet)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int | None = None,
        copy_X: bool = True,
        tol: float = TOL,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.positive, self.random_state = positive, random_state
        self.precompute, self.copy_X, self.selection = precompute, copy_X, selection

    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        l2, l1 = (total * self.alpha * share for share in (1 - self.l1_ratio, self.l1_ratio))
        return elastic_net(X, y, weights, l2, l1, self.fit_intercept, self.positive)


class Lasso(_Sparse):
    """|y - Xw - c|^2 / (2 n) + alpha |w|_1."""

    _parameter_constraints: ClassVar = constraints_of(linear_model.Lasso)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = TOL,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self.alpha, self.fit_intercept = alpha, fit_intercept
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.positive, self.random_state = positive, random_state
        self.precompute, self.copy_X, self.selection = precompute, copy_X, selection

    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        return elastic_net(X, y, weights, 0, total * self.alpha, self.fit_intercept, self.positive)


class GroupLasso(_Sparse):
    """|y - Xw - c|^2 / (2 n) + alpha sum over g of weights[g] |w[groups[g]]|.

    Args:
        groups: disjoint lists of columns, which leave the others unpenalized; or the size of
            consecutive groups, of which the last may be shorter.
        weights: one for each group; all 1 by default.
    """

    _parameter_constraints: ClassVar = constraints_of(linear_model.Lasso, *_SHARED) | {
        "groups": [Integral, "array-like"],
        "weights": ["array-like", None],
    }

    def __init__(
        self,
        groups: Any = 1,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
    ):
        self.groups, self.alpha, self.weights = groups, alpha, weights
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start

    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        groups, columns = self.groups, range(X.shape[1])
        if np.isscalar(groups):
            size = require_count("groups", groups)
            groups = [columns[start : start + size] for start in columns[::size]]
        penalty = total * self.alpha * np.asarray(1 if self.weights is None else self.weights)
        return models.group_lasso(X, y, groups, penalty, self.fit_intercept, sample_weight=weights)


class FusedLasso(_Sparse):
    """|y - Xw - c|^2 / (2 n) + alpha |w|_1 + fusion sum of |w[j + 1] - w[j]|."""

    _parameter_constraints: ClassVar = constraints_of(linear_model.Lasso, *_SHARED) | {
        "fusion": linear_model.Lasso._parameter_constraints["alpha"]
    }

    def __init__(
        self,
        alpha: float = 1.0,
        fusion: float = 0.1,
        *,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
    ):
        self.alpha, self.fusion = alpha, fusion
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start

    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        penalties = total * self.alpha, total * self.fusion
        return models.fused_lasso(X, y, *penalties, self.fit_intercept, sample_weight=weights)
