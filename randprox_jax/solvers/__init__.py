"""The methods: each a recurrence, a rule for its steps, and a guarantee."""

from ._base import Solver, Stepper
from ._guarantee import Guarantee
from ._randprox import RandProx
from ._randprox_instances import PDDY, PointSAGA, ProxSkip, RandProxMinibatch

__all__ = [
    "PDDY",
    "Guarantee",
    "PointSAGA",
    "ProxSkip",
    "RandProx",
    "RandProxMinibatch",
    "Solver",
    "Stepper",
]
