"""Ready-made problems. Each is a few lines over `functions` and `operators`."""

from ._classification import logistic_regression, svm
from ._federated import federated_learning, personalized_federated_learning
from ._imaging import (
    matrix_completion,
    tgv_denoising,
    trend_filtering,
    tv_deblurring,
    tv_denoising,
    tv_inpainting,
)
from ._programs import (
    constrained_least_squares,
    intersection_projection,
    linear_program,
    quadratic_program,
)
from ._regression import (
    dantzig_selector,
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
    "federated_learning",
    "fused_lasso",
    "group_lasso",
    "intersection_projection",
    "lasso",
    "linear_program",
    "logistic_regression",
    "matrix_completion",
    "overlapping_group_lasso",
    "pca_lasso",
    "personalized_federated_learning",
    "quadratic_program",
    "square_root_lasso",
    "svm",
    "tgv_denoising",
    "trend_filtering",
    "tv_deblurring",
    "tv_denoising",
    "tv_inpainting",
    "tv_l1_regression",
]
