"""The lasso, with its penalty chosen by cross-validation."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn import linear_model
from sklearn.base import RegressorMixin
from sklearn.linear_model._base import LinearModel
from sklearn.model_selection import check_cv

from ..operators import as_operator
from ._base import TOL, Estimator, Weights, constraints_of
from ._least_squares import elastic_net


class LassoCV(RegressorMixin, Estimator, LinearModel):
    """`Lasso` at the alpha with the least mean squared error on held-out samples.

    Args:
        eps: the ratio of the smallest alpha to the largest, which is the first to give w = 0.
        alphas: their number, or the values themselves.
        cv: the number of folds, 5 by default, or a splitter, or pairs of indices.
    """

    _parameter_constraints: ClassVar = constraints_of(linear_model.LassoCV)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = None,
        tol: float = TOL,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self.eps, self.alphas, self.cv, self.fit_intercept = eps, alphas, cv, fit_intercept
        self.max_iter, self.tol, self.verbose = max_iter, tol, verbose
        self.positive, self.random_state, self.n_jobs = positive, random_state, n_jobs
        self.precompute, self.copy_X, self.selection = precompute, copy_X, selection

    def _fit(self, X: Any, y: np.ndarray, weights: Weights) -> None:
        y, weights = y.astype(np.float64), np.ones(len(y)) if weights is None else weights
        self.alphas_, errors = self._grid(X, y, weights), []
        for train, test in check_cv(self.cv).split(X, y):
            # A fold is a set of weights, so that all folds share one compiled program.
            counts = np.bincount(np.arange(len(y))[train], minlength=len(y))
            path, _ = self._path(X, y, weights * counts, self.alphas_)
            coefficients, intercepts = self._split(path)
            residuals = X[test] @ coefficients.T + intercepts - y[test, None]
            errors.append(np.average(residuals**2, axis=0, weights=weights[test]))
        self.mse_path_ = np.transpose(errors)
        self.alpha_ = float(self.alphas_[np.argmin(self.mse_path_.mean(axis=1))])
        path, self.n_iter_ = self._path(X, y, weights, [self.alpha_])
        coefficients, intercepts = self._split(path)
        self.coef_, self.intercept_ = coefficients[0], float(intercepts[0])

    def _grid(self, X: Any, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not isinstance(self.alphas, Integral):
            return np.sort(np.asarray(self.alphas, np.float64))[::-1]
        mean = np.average(y, weights=weights) if self.fit_intercept else 0
        slopes = X.T @ (weights * (y - mean)) / weights.sum()
        largest, least = float(np.max(slopes if self.positive else abs(slopes))), 1e-15
        if largest <= least:
            return np.full(int(self.alphas), least)
        return np.geomspace(largest, largest * self.eps, int(self.alphas))

    def _path(
        self, X: Any, y: np.ndarray, weights: np.ndarray, alphas: Any
    ) -> tuple[np.ndarray, int]:
        """A row for each alpha, each started from the one before; and the steps of the last."""
        X, rows, x = as_operator(X), [], None
        for alpha in alphas:
            l1 = alpha * weights.sum()
            x, steps = self._solve(
                elastic_net(X, y, weights, 0, l1, self.fit_intercept, self.positive), x
            )
            rows.append(x)
        return np.stack(rows), steps
