"""Convex functions: the f, g and h of f(x) + g(x) + h(Kx)."""

from ._absolute import L1Norm, LInfBall
from ._argument import Dilated, Translated
from ._axis import SumAlongAxis
from ._base import Function
from ._boxes import Box, NonNegative, NonPositive
from ._composed import Composed
from ._distance import BoundedSupport, Distance
from ._elementary import Linear, Point, SquaredNorm, Zero
from ._envelope import MoreauEnvelope
from ._exponential_cone import DualExponentialCone, ExponentialCone
from ._frames import Eigenvectors, Frame, SingularVectors
from ._group_norms import (
    GroupBall,
    Grouped,
    GroupNorm,
    L2Ball,
    L2InfBall,
    L2Norm,
    L21Norm,
    ProductOfBalls,
    SparseGroupNorm,
    SumOfNorms,
)
from ._least_squares import LeastSquares
from ._log_sum_exp import LogSumExp
from ._logarithmic import KullbackLeibler, LogBarrier, NegativeEntropy
from ._margins import Hinge, Logistic, SquaredHinge
from ._matrix_norms import NuclearNorm, SpectralBall
from ._partitions import Axes, Listed, Partition, Whole
from ._power_cone import PowerCone
from ._powers import PowerSum
from ._quadratic import Quadratic
from ._robust import Berhu, EpsilonInsensitive, Huber, Pinball
from ._second_order import RotatedSecondOrderCone, SecondOrderCone
from ._separable import SeparableSum
from ._slabs import Halfspace, Hyperplane, Slab
from ._spectral import (
    HermitianSpectral,
    OfEigenvalues,
    OfHermitianPart,
    OfSingularValues,
    SingularSpectral,
    Spectral,
)
from ._stacked import Stacked
from ._sublinear import DualSet, Sublinear
from ._subspaces import Consensus, Hankel
from ._user import FiniteSum, Smooth

__all__ = [
    "Axes",
    "Berhu",
    "BoundedSupport",
    "Box",
    "Composed",
    "Consensus",
    "Dilated",
    "Distance",
    "DualExponentialCone",
    "DualSet",
    "Eigenvectors",
    "EpsilonInsensitive",
    "ExponentialCone",
    "FiniteSum",
    "Frame",
    "Function",
    "GroupBall",
    "GroupNorm",
    "Grouped",
    "Halfspace",
    "Hankel",
    "HermitianSpectral",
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
    "Listed",
    "LogBarrier",
    "LogSumExp",
    "Logistic",
    "MoreauEnvelope",
    "NegativeEntropy",
    "NonNegative",
    "NonPositive",
    "NuclearNorm",
    "OfEigenvalues",
    "OfHermitianPart",
    "OfSingularValues",
    "Partition",
    "Pinball",
    "Point",
    "PowerCone",
    "PowerSum",
    "ProductOfBalls",
    "Quadratic",
    "RotatedSecondOrderCone",
    "SecondOrderCone",
    "SeparableSum",
    "SingularSpectral",
    "SingularVectors",
    "Slab",
    "Smooth",
    "SparseGroupNorm",
    "Spectral",
    "SpectralBall",
    "SquaredHinge",
    "SquaredNorm",
    "Stacked",
    "Sublinear",
    "SumAlongAxis",
    "SumOfNorms",
    "Translated",
    "Whole",
    "Zero",
]
