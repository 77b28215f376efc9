"""Randomized proximal splitting in JAX: minimize f(x) + g(x) + h(Kx)."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import functions, gradients, models, operators, randomizers
from .auto import Auto
from .checkpoint import Checkpoint, CheckpointError
from .driver import ImplicitAdjoint, Result, Solution, SolveError, UnrolledAdjoint, path, solve
from .problem import Problem
from .solvers import (
    ADMM,
    DESTROY,
    EF21,
    PD3O,
    PDDY,
    SDCA,
    SDM,
    SPDHG,
    TAMUNA,
    ActivatedDouglasRachford,
    Averaged,
    Balanced,
    ChambollePock,
    CompressedScaffnew,
    CondatVu,
    CoordinatePrimalDual,
    DavisYin,
    Dykstra,
    Equilibrated,
    FedAvg,
    Guarantee,
    Kaczmarz,
    LiCoSGD,
    LoCoDL,
    PointSAGA,
    PriLiCoSGD,
    ProxSkip,
    RandPriLiCo,
    RandProx,
    RandProxADMM,
    RandProxCP,
    RandProxDY,
    RandProxFB,
    RandProxFL,
    RandProxLC,
    RandProxMinibatch,
    RandProxSkip,
    Restarted,
    Scaffnew,
    Scaffold,
    Solver,
    Stepper,
    Work,
)

if TYPE_CHECKING:
    from . import distributed, io, layers, optimizers, plot, verify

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
    "Auto",
    "Averaged",
    "Balanced",
    "ChambollePock",
    "Checkpoint",
    "CheckpointError",
    "CompressedScaffnew",
    "CondatVu",
    "CoordinatePrimalDual",
    "DavisYin",
    "Dykstra",
    "Equilibrated",
    "FedAvg",
    "Guarantee",
    "ImplicitAdjoint",
    "Kaczmarz",
    "LiCoSGD",
    "LoCoDL",
    "PointSAGA",
    "PriLiCoSGD",
    "Problem",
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
    "Result",
    "Scaffnew",
    "Scaffold",
    "Solution",
    "SolveError",
    "Solver",
    "Stepper",
    "UnrolledAdjoint",
    "Work",
    "distributed",
    "functions",
    "gradients",
    "io",
    "layers",
    "models",
    "operators",
    "optimizers",
    "path",
    "plot",
    "randomizers",
    "solve",
    "verify",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that no solve needs are loaded on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
