"""How good a pair (x, u) is: residuals, tolerance, and proofs that there is no solution."""

from ._certificates import can_be_unbounded, proofs
from ._check import Examiner, Residual, Trial, irregular
from ._tolerance import Tolerance, Verdict, default_max_steps, default_rtol, steps_to_next_check

__all__ = [
    "Examiner",
    "Residual",
    "Tolerance",
    "Trial",
    "Verdict",
    "can_be_unbounded",
    "default_max_steps",
    "default_rtol",
    "irregular",
    "proofs",
    "steps_to_next_check",
]
