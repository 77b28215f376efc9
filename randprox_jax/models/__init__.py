"""Ready-made problems. Each is a few lines over `functions` and `operators`.

Every regression and classifier takes `intercept`, which appends an unpenalized constant to x, and
`sample_weight`, which multiplies each sample's loss.
"""

from ._classification import logistic_regression, multinomial_regression, svm
from ._federated import federated_learning, personalized_federated_learning
from ._imaging import (
    matrix_completion,
    tgv_denoising,
    trend_filtering,
    tv_deblurring,
    tv_denoising,
    tv_inpainting,
)
from ._losses import graphical_lasso, huber_regression, poisson_regression, quantile_regression
from ._programs import (
    constrained_least_squares,
    intersection_projection,
    linear_program,
    quadratic_program,
)
from ._regression import (
    dantzig_selector,
    elastic_net,
    fused_lasso,
    group_lasso,
    lasso,
    overlapping_group_lasso,
    pca_lasso,
    square_root_lasso,
    tv_l1_regression,
)

__all__ = [
    "constrained_least_squares",
    "dantzig_selector",
    "elastic_net",
    "federated_learning",
    "fused_lasso",
    "graphical_lasso",
    "group_lasso",
    "huber_regression",
    "intersection_projection",
    "lasso",
    "linear_program",
    "logistic_regression",
    "matrix_completion",
    "multinomial_regression",
    "overlapping_group_lasso",
    "pca_lasso",
    "personalized_federated_learning",
    "poisson_regression",
    "quadratic_program",
    "quantile_regression",
    "square_root_lasso",
    "svm",
    "tgv_denoising",
    "trend_filtering",
    "tv_deblurring",
    "tv_denoising",
    "tv_inpainting",
    "tv_l1_regression",
]
