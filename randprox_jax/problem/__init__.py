"""What is solved."""

from ._blocks import Blocks, join_dual, listed_terms, split_dual
from ._condensing import condensed, tall_term
from ._curvature import curvatures, hessian_at, hessian_matrix, hessian_weights
from ._flat_program import FlatProgram, HostVector, flat_start, users_pair
from ._layout import (
    MOST_DENSE,
    Band,
    Layout,
    is_sparse,
    with_band,
    with_band_of_short_signal,
    with_host_factor,
)
from ._merging import Groups, like_terms, merged, parted
from ._problem import Problem
from ._spaces import by_types
from ._structure import Structure, Term, multiplier

__all__ = [
    "MOST_DENSE",
    "Band",
    "Blocks",
    "FlatProgram",
    "Groups",
    "HostVector",
    "Layout",
    "Problem",
    "Structure",
    "Term",
    "by_types",
    "condensed",
    "curvatures",
    "flat_start",
    "hessian_at",
    "hessian_matrix",
    "hessian_weights",
    "is_sparse",
    "join_dual",
    "like_terms",
    "listed_terms",
    "merged",
    "multiplier",
    "parted",
    "split_dual",
    "tall_term",
    "users_pair",
    "with_band",
    "with_band_of_short_signal",
    "with_host_factor",
]
