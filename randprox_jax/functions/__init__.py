"""Convex functions: the f, g and h of f(x) + g(x) + h(Kx)."""

from ._absolute import L1Norm, LInfBall
from ._argument import Dilated, Translated
from ._axis import SumAlongAxis
from ._base import Function
from ._boxes import Box, NonNegative, NonPositive
from ._composed import Composed
from ._distance import Distance
from ._elementary import Linear, Point, SquaredNorm, Zero
from ._envelope import MoreauEnvelope
from ._exponential_cone import DualExponentialCone, ExponentialCone
from ._group_norms import GroupBall, GroupNorm, L2Ball, L2InfBall, L2Norm, L21Norm, SparseGroupNorm
from ._least_squares import LeastSquares
from ._log_sum_exp import LogSumExp
from ._logarithmic import KullbackLeibler, LogBarrier, NegativeEntropy
from ._margins import Hinge, Logistic, SquaredHinge
from ._matrix_norms import NuclearBall, NuclearNorm, SpectralBall, SpectralNorm
from ._power_cone import PowerCone
from ._powers import PowerSum
from ._quadratic import Quadratic
from ._robust import Berhu, EpsilonInsensitive, Huber, Pinball
from ._second_order import RotatedSecondOrderCone, SecondOrderCone
from ._separable import SeparableSum
from ._slabs import Halfspace, Hyperplane, Slab
from ._spectral import OfEigenvalues, OfSingularValues
from ._stacked import Stacked
from ._subspaces import Consensus, Hankel
from ._user import FiniteSum, Smooth

__all__ = [
    "Berhu",
    "Box",
    "Composed",
    "Consensus",
    "Dilated",
    "Distance",
    "DualExponentialCone",
    "EpsilonInsensitive",
    "ExponentialCone",
    "FiniteSum",
    "Function",
    "GroupBall",
    "GroupNorm",
    "Halfspace",
    "Hankel",
    "Hinge",
    "Huber",
    "Hyperplane",
    "KullbackLeibler",
    "L1Norm",
    "L2Ball",
    "L2InfBall",
    "L2Norm",
    "L21Norm",
    "LInfBall",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogSumExp",
    "Logistic",
    "MoreauEnvelope",
    "NegativeEntropy",
    "NonNegative",
    "NonPositive",
    "NuclearBall",
    "NuclearNorm",
    "OfEigenvalues",
    "OfSingularValues",
    "Pinball",
    "Point",
    "PowerCone",
    "PowerSum",
    "Quadratic",
    "RotatedSecondOrderCone",
    "SecondOrderCone",
    "SeparableSum",
    "Slab",
    "Smooth",
    "SparseGroupNorm",
    "SpectralBall",
    "SpectralNorm",
    "SquaredHinge",
    "SquaredNorm",
    "Stacked",
    "SumAlongAxis",
    "Translated",
    "Zero",
]
