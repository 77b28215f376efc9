"""Estimators for scikit-learn, with its parameters and scaling. They need the extra `sklearn`."""

from .._core.extras import import_extra

import_extra("sklearn", "sklearn")

from ._classifiers import LinearSVC, LogisticRegression  # noqa: E402
from ._cross_validated import LassoCV  # noqa: E402
from ._least_squares import ElasticNet, FusedLasso, GroupLasso, Lasso  # noqa: E402
from ._regressors import PoissonRegressor, QuantileRegressor  # noqa: E402

__all__ = [
    "ElasticNet",
    "FusedLasso",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "PoissonRegressor",
    "QuantileRegressor",
]
