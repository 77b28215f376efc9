"""How good a pair (x, u) is: residuals, tolerance, and proofs that there is no solution."""

from . import _sparse as sparse
from ._barrier import Barrier
from ._barrier_step import Linearized
from ._central_path import center, central_pair
from ._certificates import proofs
from ._check import OptimalityCheck, Residual, Trial, finite_objective
from ._costs import (
    full_metric_cost,
    is_newton_cheap,
    is_newton_worthwhile,
    is_plain_denoising,
    is_settling_worthwhile,
    newton_cost,
    pass_cost,
)
from ._estimate import Estimate, estimate_error
from ._judgment import judge_residuals, worth_of_vanished
from ._lagrangian import Lagrangian, Products
from ._multipliers import Iterate
from ._pieces import Interior, PathStep
from ._refinement import TRUSTED, refined
from ._settling import Settled, settle
from ._splitting import Coupled, Scales
from ._tolerance import Tolerance, Verdict, default_max_steps, default_rtol, steps_to_next_check

__all__ = [
    "TRUSTED",
    "Barrier",
    "Coupled",
    "Estimate",
    "Interior",
    "Iterate",
    "Lagrangian",
    "Linearized",
    "OptimalityCheck",
    "PathStep",
    "Products",
    "Residual",
    "Scales",
    "Settled",
    "Tolerance",
    "Trial",
    "Verdict",
    "center",
    "central_pair",
    "default_max_steps",
    "default_rtol",
    "estimate_error",
    "finite_objective",
    "full_metric_cost",
    "is_newton_cheap",
    "is_newton_worthwhile",
    "is_plain_denoising",
    "is_settling_worthwhile",
    "judge_residuals",
    "newton_cost",
    "pass_cost",
    "proofs",
    "refined",
    "settle",
    "sparse",
    "steps_to_next_check",
    "worth_of_vanished",
]
