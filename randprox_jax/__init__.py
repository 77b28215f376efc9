"""Randomized proximal splitting in JAX: minimize f(x) + g(x) + h(Kx)."""

from . import functions, gradients, operators, randomizers
from .driver import Result, Solution, SolveError, solve
from .problem import Problem
from .solvers import (
    PDDY,
    Guarantee,
    PointSAGA,
    ProxSkip,
    RandProx,
    RandProxMinibatch,
    Solver,
    Stepper,
)

__all__ = [
    "PDDY",
    "Guarantee",
    "PointSAGA",
    "Problem",
    "ProxSkip",
    "RandProx",
    "RandProxMinibatch",
    "Result",
    "Solution",
    "SolveError",
    "Solver",
    "Stepper",
    "functions",
    "gradients",
    "operators",
    "randomizers",
    "solve",
]
