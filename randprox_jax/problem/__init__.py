"""What is solved."""

from ._blocks import Blocks, join_dual, listed_terms, split_dual
from ._curvature import curvatures, hessian_at, hessian_matrix, hessian_weights
from ._merging import Groups, like_terms, merged, parted
from ._problem import Problem
from ._structure import Structure, Term, multiplier

__all__ = [
    "Blocks",
    "Groups",
    "Problem",
    "Structure",
    "Term",
    "curvatures",
    "hessian_at",
    "hessian_matrix",
    "hessian_weights",
    "join_dual",
    "like_terms",
    "listed_terms",
    "merged",
    "multiplier",
    "parted",
    "split_dual",
]
