"""Linear classifiers. The loss is a sum over samples."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Array
from sklearn import linear_model, svm
from sklearn.linear_model._base import LinearClassifierMixin, SparseCoefMixin
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .. import functions as fn, models
from ..problem import Problem
from ._base import TOL, Estimator, Weights, constraints_of


class _Classifier(LinearClassifierMixin, SparseCoefMixin, Estimator):
    def _encode(self, y: np.ndarray, weights: Weights) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The index of each sample's class, and the weights of the samples and of the classes."""
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        weights = np.ones(len(y)) if weights is None else weights
        if len(present := np.unique(y[weights > 0])) < 2:
            raise ValueError(
                f"{type(self).__name__} needs samples of at least 2 classes, but those with any "
                f"weight are of one class: {present.tolist()}"
            )
        by_class = compute_class_weight(
            self.class_weight, classes=self.classes_, y=y, sample_weight=weights
        )
        return labels, weights, by_class


class LogisticRegression(_Classifier):
    """The log loss + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2). Set alpha or C = 1 / alpha.

    More than two classes share one multinomial model. The intercept is never penalized.
    """

    # scikit-learn 1.10 brought `alpha` and dropped `penalty`. Here both work with every version.
    _parameter_constraints: ClassVar = (
        constraints_of(linear_model.ElasticNet, "alpha")
        | constraints_of(linear_model.LogisticRegression)
        | {
            "penalty": [StrOptions({"l1", "l2", "elasticnet", "deprecated"}), None],
            "l1_ratio": [*constraints_of(linear_model.ElasticNet)["l1_ratio"], None],
        }
    )

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        alpha: float = 1.0,
        C: float | str = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = TOL,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int | None = None,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ):
        self.penalty, self.alpha, self.C, self.l1_ratio = penalty, alpha, C, l1_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.max_iter, self.tol, self.warm_start, self.verbose = max_iter, tol, warm_start, verbose
        self.random_state, self.intercept_scaling = random_state, intercept_scaling
        self.dual, self.solver, self.n_jobs = dual, solver, n_jobs

    def _fit(self, X: Any, y: np.ndarray, weights: Weights) -> None:
        labels, weights, by_class = self._encode(y, weights)
        ratio = {"l1": 1, "l2": 0}.get(self.penalty or "", self.l1_ratio or 0)
        strength = self._strength()
        terms = strength * (1 - ratio), strength * ratio, self.fit_intercept
        weights, previous = weights * by_class[labels], self._previous()
        if len(self.classes_) == 2:
            problem = models.logistic_regression(X, 2 * labels - 1, *terms, sample_weight=weights)
            x, steps = self._solve(problem, None if previous is None else previous[0])
        else:
            problem = models.multinomial_regression(X, labels, *terms, sample_weight=weights)
            x, steps = self._solve(problem, None if previous is None else previous.T)
            # A shift of all classes alike changes nothing, where no penalty sees it.
            free = slice(X.shape[1] if strength else 0, None)
            x[free] -= x[free].mean(axis=1, keepdims=True)
        self.coef_, self.intercept_ = self._split(np.atleast_2d(x.T))
        self.n_iter_ = np.array([steps])

    def _strength(self) -> float:
        inverse = 1.0 if isinstance(self.C, str) else self.C  # The one string is "deprecated".
        if self.alpha != 1 and inverse != 1:
            raise ValueError(f"Set alpha or C = 1 / alpha, not both: got {self.alpha} and {self.C}")
        return 0 if self.penalty is None else self.alpha / inverse

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of each class's probability."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        return scipy.special.log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))


class LinearSVC(_Classifier):
    """C times the hinge loss or its square, + |w|^2 / 2 or |w|_1.

    As in scikit-learn, the intercept is the penalized coefficient of a constant feature,
    `intercept_scaling`. `models.svm` has one that is free.
    """

    _parameter_constraints: ClassVar = constraints_of(svm.LinearSVC)

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: bool | str = "auto",
        tol: float = TOL,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int | None = None,
    ):
        self.penalty, self.loss, self.C, self.multi_class = penalty, loss, C, multi_class
        self.fit_intercept, self.intercept_scaling = fit_intercept, intercept_scaling
        self.class_weight, self.random_state, self.dual = class_weight, random_state, dual
        self.max_iter, self.tol, self.verbose = max_iter, tol, verbose

    def _fit(self, X: Any, y: np.ndarray, weights: Weights) -> None:
        labels, weights, by_class = self._encode(y, weights)
        weights, count = self.C * weights, len(self.classes_)
        if self.fit_intercept:
            constant = np.full((len(y), 1), float(self.intercept_scaling))
            X = (scipy.sparse if scipy.sparse.issparse(X) else np).hstack([X, constant])
        if self.multi_class == "crammer_singer":
            loss = fn.Stacked(_worst_margin, np.eye(count)[labels], weights * by_class[labels])
            x, self.n_iter_ = self._solve(Problem(f=fn.SquaredNorm(), h=loss, K=X))
            rows = np.diff(x.T, axis=0) if count == 2 else x.T
        else:
            # Against several others, only a class's own samples take its weight, as in LIBLINEAR.
            others = by_class[0] if count == 2 else 1
            fits = [
                self._against_the_rest(X, labels == k, weights, by_class[k], others)
                for k in range(count == 2, count)
            ]
            rows, self.n_iter_ = np.stack([x for x, _ in fits]), max(steps for _, steps in fits)
        self.coef_, intercepts = self._split(rows)
        self.intercept_ = self.intercept_scaling * intercepts

    def _against_the_rest(
        self, X: Any, is_own: np.ndarray, weights: np.ndarray, own: float, others: float
    ) -> tuple[np.ndarray, int]:
        kind = fn.Hinge if self.loss == "hinge" else fn.SquaredHinge
        loss = kind(2.0 * is_own - 1, weights * np.where(is_own, own, others))
        f, g = (fn.SquaredNorm(), None) if self.penalty == "l2" else (None, fn.L1Norm())
        return self._solve(Problem(f, g, loss, X))


def _worst_margin(target: Array, weight: Array) -> fn.Function:
    """weight (max over k of z[k] + 1 - target[k], less <target, z>): Crammer and Singer (2001)."""
    return fn.Translated(fn.Maximum(weight), target - 1) + fn.Linear(-weight * target)
