"""The Newton system and the test of optimality on the host, for any pattern of nonzeros."""

from ._certificates import is_infeasible, is_unbounded
from ._check import (
    HostTrial,
    allowed_error,
    estimated_error,
    excess,
    size,
    trial,
    worth_of_vanished,
)
from ._fill import Fill, has_order_within
from ._presolved import HostScales, Presolved, typical
from ._quasi_definite import EPSILON, QuasiDefinite, norm
from ._step import SparseStep

__all__ = [
    "EPSILON",
    "Fill",
    "HostScales",
    "HostTrial",
    "Presolved",
    "QuasiDefinite",
    "SparseStep",
    "allowed_error",
    "estimated_error",
    "excess",
    "has_order_within",
    "is_infeasible",
    "is_unbounded",
    "norm",
    "size",
    "trial",
    "typical",
    "worth_of_vanished",
]
