"""Convex functions: the f, g and h of f(x) + g(x) + h(Kx)."""

from ._absolute import L1Norm, LInfBall
from ._affine import AffineSet, Range
from ._argument import Dilated, Translated
from ._axis import SumAlongAxis
from ._base import Function
from ._boxes import Box, NonNegative, NonPositive
from ._chains import MonotoneCone, TotalVariation1D
from ._composed import Composed
from ._distance import Distance
from ._elementary import Linear, Point, SquaredNorm, Zero
from ._envelope import MoreauEnvelope
from ._exponential_cone import DualExponentialCone, ExponentialCone
from ._graph import Graph
from ._group_norms import GroupBall, GroupNorm, L2Ball, L2InfBall, L2Norm, L21Norm, SparseGroupNorm
from ._least_squares import LeastSquares
from ._log_sum_exp import LogSumExp
from ._logarithmic import KullbackLeibler, LogBarrier, NegativeEntropy
from ._margins import Hinge, Logistic, SquaredHinge
from ._matrix_norms import NuclearBall, NuclearNorm, SpectralBall, SpectralNorm
from ._norm_powers import CubedNorm, SquaredL1Norm
from ._power_cone import PowerCone
from ._powers import PowerSum
from ._quadratic import Quadratic
from ._ranked import KSupportNorm, SortedL1Norm
from ._robust import Berhu, EpsilonInsensitive, Huber, Pinball
from ._second_order import RotatedSecondOrderCone, SecondOrderCone
from ._semidefinite import NegativeLogDet, PSDCone, Spectraplex
from ._separable import SeparableSum
from ._simplices import CappedSimplex, L1Ball, LInfNorm, Maximum, Simplex, SumLargest
from ._slabs import Halfspace, Hyperplane, Slab
from ._spectral import OfEigenvalues, OfSingularValues
from ._stacked import Stacked
from ._subspaces import Consensus, Hankel
from ._user import FiniteSum, Smooth

__all__ = [
    "AffineSet",
    "Berhu",
    "Box",
    "CappedSimplex",
    "Composed",
    "Consensus",
    "CubedNorm",
    "Dilated",
    "Distance",
    "DualExponentialCone",
    "EpsilonInsensitive",
    "ExponentialCone",
    "FiniteSum",
    "Function",
    "Graph",
    "GroupBall",
    "GroupNorm",
    "Halfspace",
    "Hankel",
    "Hinge",
    "Huber",
    "Hyperplane",
    "KSupportNorm",
    "KullbackLeibler",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2InfBall",
    "L2Norm",
    "L21Norm",
    "LInfBall",
    "LInfNorm",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogSumExp",
    "Logistic",
    "Maximum",
    "MonotoneCone",
    "MoreauEnvelope",
    "NegativeEntropy",
    "NegativeLogDet",
    "NonNegative",
    "NonPositive",
    "NuclearBall",
    "NuclearNorm",
    "OfEigenvalues",
    "OfSingularValues",
    "PSDCone",
    "Pinball",
    "Point",
    "PowerCone",
    "PowerSum",
    "Quadratic",
    "Range",
    "RotatedSecondOrderCone",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "Slab",
    "Smooth",
    "SortedL1Norm",
    "SparseGroupNorm",
    "SpectralBall",
    "SpectralNorm",
    "Spectraplex",
    "SquaredHinge",
    "SquaredL1Norm",
    "SquaredNorm",
    "Stacked",
    "SumAlongAxis",
    "SumLargest",
    "TotalVariation1D",
    "Translated",
    "Zero",
]
