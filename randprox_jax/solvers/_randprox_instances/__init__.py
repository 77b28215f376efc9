"""Named methods that are instances of RandProx."""

from ._deterministic import ADMM, PDDY, ChambollePock, DavisYin
from ._federated import RandProxFL, Scaffnew
from ._randomized import (
    ProxSkip,
    RandProxADMM,
    RandProxCP,
    RandProxDY,
    RandProxFB,
    RandProxLC,
    RandProxSkip,
)
from ._sampling import PointSAGA, RandProxMinibatch

__all__ = [
    "ADMM",
    "PDDY",
    "ChambollePock",
    "DavisYin",
    "PointSAGA",
    "ProxSkip",
    "RandProxADMM",
    "RandProxCP",
    "RandProxDY",
    "RandProxFB",
    "RandProxFL",
    "RandProxLC",
    "RandProxMinibatch",
    "RandProxSkip",
    "Scaffnew",
]
