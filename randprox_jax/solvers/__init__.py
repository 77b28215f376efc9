"""The methods: each a recurrence, a rule for its steps, and a guarantee."""

from ._activated import ActivatedDouglasRachford
from ._averaged import Averaged
from ._base import Solver, State, Stepper, Work
from ._condat_vu import CondatVu
from ._coordinate import CoordinatePrimalDual
from ._decoupling import SDCA, SDM, SPDHG, Dykstra, Kaczmarz
from ._guarantee import Guarantee
from ._licosgd import LiCoSGD
from ._pd3o import PD3O
from ._primal_only import DESTROY, PriLiCoSGD, RandPriLiCo
from ._randprox import RandProx, _kernel
from ._randprox._kernel import RandProxState, RandProxStepper
from ._randprox._primal import is_round
from ._randprox_instances import (
    ADMM,
    PDDY,
    ChambollePock,
    DavisYin,
    PointSAGA,
    ProxSkip,
    RandProxADMM,
    RandProxCP,
    RandProxDY,
    RandProxFB,
    RandProxFL,
    RandProxLC,
    RandProxMinibatch,
    RandProxSkip,
    Scaffnew,
)

__all__ = [
    "ADMM",
    "DESTROY",
    "PD3O",
    "PDDY",
    "SDCA",
    "SDM",
    "SPDHG",
    "ActivatedDouglasRachford",
    "Averaged",
    "ChambollePock",
    "CondatVu",
    "CoordinatePrimalDual",
    "DavisYin",
    "Dykstra",
    "Guarantee",
    "Kaczmarz",
    "LiCoSGD",
    "PointSAGA",
    "PriLiCoSGD",
    "ProxSkip",
    "RandPriLiCo",
    "RandProx",
    "RandProxADMM",
    "RandProxCP",
    "RandProxDY",
    "RandProxFB",
    "RandProxFL",
    "RandProxLC",
    "RandProxMinibatch",
    "RandProxSkip",
    "RandProxState",
    "RandProxStepper",
    "Scaffnew",
    "Solver",
    "State",
    "Stepper",
    "Work",
    "_kernel",
    "is_round",
]
