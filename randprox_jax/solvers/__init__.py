"""The methods: each a recurrence, a rule for its steps, and a guarantee."""

import importlib
from typing import TYPE_CHECKING

from ._base import Solver, State, Stepper, is_built_in
from ._coordinate import CoordinatePrimalDual
from ._engines._accelerated import accelerated_method
from ._engines._dual_ascent import dual_ascent
from ._engines._halpern._deferred import Deferred
from ._engines._halpern._method import deterministic_method
from ._engines._interior_point import InteriorPoint
from ._engines._semismooth_newton import SemismoothNewton
from ._engines._skipping import skipping
from ._engines._sparse_interior_point import SparseInteriorPoint, SparseState
from ._engines._subsets import Subsets
from ._guarantee import Guarantee
from ._randprox import RandProx
from ._randprox._kernel import RandProxState, RandProxStepper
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
from ._work import Work, is_stated
from ._wrappers._averaged import Averaged
from ._wrappers._balanced import Balanced
from ._wrappers._base import Named
from ._wrappers._equilibrated import Equilibrated
from ._wrappers._restarted import Restarted
from ._wrappers._restated import restated
from ._wrappers._then import Then
from ._wrappers._working_set import WorkingSet

if TYPE_CHECKING:
    from ._activated import ActivatedDouglasRachford
    from ._condat_vu import CondatVu
    from ._decoupling import SDCA, SDM, SPDHG, Dykstra, Kaczmarz
    from ._federated import EF21, TAMUNA, CompressedScaffnew, FedAvg, LoCoDL, Scaffold
    from ._licosgd import LiCoSGD
    from ._pd3o import PD3O
    from ._primal_only import DESTROY, PriLiCoSGD, RandPriLiCo

# `Auto` needs none of these, so they are loaded on first use.
_LATE = {
    "_activated": ("ActivatedDouglasRachford",),
    "_condat_vu": ("CondatVu",),
    "_decoupling": ("SDCA", "SDM", "SPDHG", "Dykstra", "Kaczmarz"),
    "_federated": ("EF21", "TAMUNA", "CompressedScaffnew", "FedAvg", "LoCoDL", "Scaffold"),
    "_licosgd": ("LiCoSGD",),
    "_pd3o": ("PD3O",),
    "_primal_only": ("DESTROY", "PriLiCoSGD", "RandPriLiCo"),
}

__all__ = [
    "ADMM",
    "DESTROY",
    "EF21",
    "PD3O",
    "PDDY",
    "SDCA",
    "SDM",
    "SPDHG",
    "TAMUNA",
    "ActivatedDouglasRachford",
    "Averaged",
    "Balanced",
    "ChambollePock",
    "CompressedScaffnew",
    "CondatVu",
    "CoordinatePrimalDual",
    "DavisYin",
    "Deferred",
    "Dykstra",
    "Equilibrated",
    "FedAvg",
    "Guarantee",
    "InteriorPoint",
    "Kaczmarz",
    "LiCoSGD",
    "LoCoDL",
    "Named",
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
    "Restarted",
    "Scaffnew",
    "Scaffold",
    "SemismoothNewton",
    "Solver",
    "SparseInteriorPoint",
    "SparseState",
    "State",
    "Stepper",
    "Subsets",
    "Then",
    "Work",
    "WorkingSet",
    "accelerated_method",
    "deterministic_method",
    "dual_ascent",
    "is_built_in",
    "is_stated",
    "restated",
    "skipping",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> type[Solver]:
        for module, names in _LATE.items():
            if name in names:
                return getattr(importlib.import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
