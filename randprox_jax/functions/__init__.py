"""Convex functions: the f, g and h of f(x) + g(x) + h(Kx)."""

from ._absolute import L1Norm, LInfBall
from ._argument import Dilated, Translated
from ._base import Function
from ._boxes import Box, NonNegative, NonPositive
from ._elementary import Linear, Point, SquaredNorm, Zero
from ._envelope import MoreauEnvelope
from ._margins import Hinge, Logistic, SquaredHinge
from ._separable import SeparableSum
from ._stacked import Stacked

__all__ = [
    "Box",
    "Dilated",
    "Function",
    "Hinge",
    "L1Norm",
    "LInfBall",
    "Linear",
    "Logistic",
    "MoreauEnvelope",
    "NonNegative",
    "NonPositive",
    "Point",
    "SeparableSum",
    "SquaredHinge",
    "SquaredNorm",
    "Stacked",
    "Translated",
    "Zero",
]
