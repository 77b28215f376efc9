"""What is solved."""

from ._blocks import Blocks
from ._merging import Groups, like_terms, merged, parted
from ._parts import holds
from ._problem import Problem
from ._quadratics import hessian_at, is_affine, is_quadratic

__all__ = [
    "Blocks",
    "Groups",
    "Problem",
    "hessian_at",
    "holds",
    "is_affine",
    "is_quadratic",
    "like_terms",
    "merged",
    "parted",
]
