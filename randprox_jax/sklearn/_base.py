"""What all estimators share: reading the data, and a solve in float64."""

import abc
import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model._base import LinearModel
from sklearn.utils import check_random_state
from sklearn.utils.validation import _check_sample_weight, validate_data

from ..driver import Result, SolveError, solve
from ..problem import Problem

# At this tolerance a weight of 2 and a repeated sample agree as closely as scikit-learn demands.
TOL = 1e-10
Weights = np.ndarray | None


def constraints_of(original: type[Any], *names: str) -> dict[str, Any]:
    """What scikit-learn's estimator allows for these parameters, or all. `max_iter` may be None."""
    own = original._parameter_constraints
    return {name: own[name] for name in names or own} | {"max_iter": [*own["max_iter"], None]}


class Estimator(BaseEstimator, abc.ABC):
    """An estimator that states a `Problem` and solves it."""

    tol: float
    max_iter: int | None
    coef_: Any
    intercept_: Any
    n_iter_: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to dense or sparse X, in float64."""
        self._validate_params()
        tags = self.__sklearn_tags__()
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=np.float64,
            y_numeric=tags.estimator_type == "regressor",
            multi_output=tags.target_tags.multi_output,
        )
        if sample_weight is not None:
            sample_weight = _check_sample_weight(
                sample_weight, X, dtype=np.float64, ensure_non_negative=True
            )
        with jax.enable_x64(True):
            self._fit(X, y, sample_weight)
        return self

    @abc.abstractmethod
    def _fit(self, X: Any, y: np.ndarray, weights: Weights) -> None:
        """Set the fitted attributes."""

    def _solve(self, problem: Problem, start: np.ndarray | None = None) -> tuple[np.ndarray, int]:
        """x and the number of steps. A start that does not fit the problem is left out."""
        key = None
        if (seed := getattr(self, "random_state", None)) is not None:
            key = jax.random.key(check_random_state(seed).randint(2**31 - 1))
        solution = solve(
            problem,
            key=key,
            x0=start if getattr(start, "shape", None) == problem.like.shape else None,
            rtol=self.tol,
            max_steps=self.max_iter,
            progress=bool(getattr(self, "verbose", False)),
            throw=False,
        )
        x, steps, result = np.array(solution.x), int(solution.stats.steps), int(solution.result)
        if not np.isfinite(x).all():
            raise SolveError(f"{type(self).__name__} failed. {Result(result).message}", solution)
        if result != Result.converged:
            warnings.warn(
                f"{type(self).__name__} did not converge: it ended with {Result(result).name} "
                f"after {steps:,} steps. Raise `max_iter` or `tol`, or scale the data.",
                ConvergenceWarning,
                stacklevel=4,
            )
        return x, steps

    def _previous(self) -> np.ndarray | None:
        """A row for each target, of the last fit's coefficients and intercept, if asked for."""
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return None
        rows = np.atleast_2d(self.coef_.toarray() if hasattr(self.coef_, "toarray") else self.coef_)
        intercepts = np.broadcast_to(self.intercept_, len(rows))
        return np.column_stack([rows, intercepts]) if self.fit_intercept else rows

    def _split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercepts in rows of solutions."""
        if self.fit_intercept:
            return rows[:, :-1].copy(), rows[:, -1].copy()
        return rows, np.zeros(len(rows))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(RegressorMixin, Estimator, LinearModel):
    """A linear model whose loss is a weighted mean, fitted to each target by itself."""

    @abc.abstractmethod
    def _problem(self, X: Any, y: np.ndarray, weights: Weights, total: float) -> Problem:
        """The objective for one target, times the total weight."""

    def _fit(self, X: Any, y: np.ndarray, weights: Weights) -> None:
        total = float(len(y) if weights is None else weights.sum())
        targets, previous = y.astype(np.float64).reshape(len(y), -1).T, self._previous()
        starts = (
            [None] * len(targets)
            if previous is None
            else np.resize(previous, (len(targets), previous.shape[1]))
        )
        fits = [
            self._solve(self._problem(X, target, weights, total), start)
            for target, start in zip(targets, starts, strict=True)
        ]
        coefficients, intercepts = self._split(np.stack([x for x, _ in fits]))
        steps = [own for _, own in fits]
        self.coef_, self.n_iter_ = (
            (coefficients, steps) if len(fits) > 1 else (coefficients[0], steps[0])
        )
        self.intercept_ = intercepts if y.ndim > 1 and self.fit_intercept else float(intercepts[0])
