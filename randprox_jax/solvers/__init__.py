"""The methods: each a recurrence, a rule for its steps, and a guarantee."""

from ._activated import ActivatedDouglasRachford
from ._base import Solver, State, Stepper
from ._condat_vu import CondatVu
from ._coordinate import CoordinatePrimalDual
from ._decoupling import SDCA, SDM, SPDHG, Dykstra, Kaczmarz
from ._engines._accelerated import accelerated_method, is_denoising
from ._engines._classifiers import has_ridge, is_classifier
from ._engines._dual_ascent import dual_ascent
from ._engines._halpern._method import deterministic_method
from ._engines._newton import newton
from ._engines._skipping import _FIRST_PROBABILITY, Skipping, _first_gamma
from ._guarantee import Guarantee
from ._licosgd import LiCoSGD
from ._pd3o import PD3O
from ._primal_only import DESTROY, PriLiCoSGD, RandPriLiCo
from ._randprox import RandProx, _kernel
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
from ._tuning._terms import count_numbers, listed_terms
from ._work import Work
from ._wrappers._averaged import Averaged
from ._wrappers._balanced import LEAST_PROBABILITY, Balance, Balanced
from ._wrappers._deferred import Deferred
from ._wrappers._equilibrated import Equilibrated
from ._wrappers._restarted import Restarted
from ._wrappers._then import Handover

__all__ = [
    "ADMM",
    "DESTROY",
    "LEAST_PROBABILITY",
    "PD3O",
    "PDDY",
    "SDCA",
    "SDM",
    "SPDHG",
    "_FIRST_PROBABILITY",
    "ActivatedDouglasRachford",
    "Averaged",
    "Balance",
    "Balanced",
    "ChambollePock",
    "CondatVu",
    "CoordinatePrimalDual",
    "DavisYin",
    "Deferred",
    "Dykstra",
    "Equilibrated",
    "Guarantee",
    "Handover",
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
    "Restarted",
    "Scaffnew",
    "Skipping",
    "Solver",
    "State",
    "Stepper",
    "Work",
    "_first_gamma",
    "_kernel",
    "accelerated_method",
    "count_numbers",
    "deterministic_method",
    "dual_ascent",
    "has_ridge",
    "is_classifier",
    "is_denoising",
    "is_round",
    "listed_terms",
    "newton",
]
