"""Regression with other losses than the square."""

from typing import Any, ClassVar

import numpy as np
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score

from .. import models
from ..problem import Problem
from ._base import TOL, Regressor, Weights, constraints_of


class QuantileRegressor(Regressor):
    """The mean pinball loss of y - Xw - c, + alpha |w|_1."""

    _parameter_constraints: ClassVar = (
        linear_model.QuantileRegressor._parameter_constraints
        | constraints_of(linear_model.Lasso, "tol")
    )

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        max_iter: int | None = None,
        tol: float = TOL,
    ):
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.solver, self.solver_options = solver, solver_options
        self.max_iter, self.tol = max_iter, tol

    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        return models.quantile_regression(
            X, y, self.quantile, 0, total * self.alpha, self.fit_intercept, sample_weight=weights
        )


class PoissonRegressor(Regressor):
    """The mean of exp(Xw + c) - y (Xw + c), + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2)."""

    _parameter_constraints: ClassVar = constraints_of(
        linear_model.ElasticNet, "l1_ratio"
    ) | constraints_of(linear_model.PoissonRegressor)

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int | None = None,
        tol: float = TOL,
        warm_start: bool = False,
        verbose: int = 0,
    ):
        self.alpha, self.l1_ratio = alpha, l1_ratio
        self.fit_intercept, self.solver = fit_intercept, solver
        self.max_iter, self.tol, self.warm_start, self.verbose = max_iter, tol, warm_start, verbose

    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        l2, l1 = (total * self.alpha * share for share in (1 - self.l1_ratio, self.l1_ratio))
        return models.poisson_regression(X, y, l2, l1, self.fit_intercept, sample_weight=weights)

    def predict(self, X: Any) -> np.ndarray:
        """The expected counts, exp(Xw + c)."""
        return np.exp(self._decision_function(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the Poisson deviance that the model explains."""
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
