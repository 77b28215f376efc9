"""Randomized proximal splitting in JAX: minimize f(x) + g(x) + h(Kx)."""

import importlib
from typing import TYPE_CHECKING, Any

from . import functions, gradients, models, operators, randomizers
from .auto import Auto
from .checkpoint import Checkpoint, CheckpointError
from .driver import ImplicitAdjoint, Result, Solution, SolveError, UnrolledAdjoint, path, solve
from .problem import Problem
from .solvers import (
    ADMM,
    PDDY,
    Averaged,
    Balanced,
    ChambollePock,
    CoordinatePrimalDual,
    DavisYin,
    Equilibrated,
    Guarantee,
    PointSAGA,
    ProxSkip,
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
    Solver,
    Stepper,
    Work,
)

if TYPE_CHECKING:
    from . import distributed, io, layers, optimizers, plot, verify
    from .solvers import (
        DESTROY,
        EF21,
        PD3O,
        SDCA,
        SDM,
        SPDHG,
        TAMUNA,
        ActivatedDouglasRachford,
        CompressedScaffnew,
        CondatVu,
        Dykstra,
        FedAvg,
        Kaczmarz,
        LiCoSGD,
        LoCoDL,
        PriLiCoSGD,
        RandPriLiCo,
        Scaffold,
    )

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


def __getattr__(name: str) -> Any:
    """The modules that no solve needs are loaded on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name.islower():
        return importlib.import_module(f".{name}", __name__)
    return getattr(importlib.import_module(".solvers", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
