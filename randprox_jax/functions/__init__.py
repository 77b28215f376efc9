"""Convex functions: the f, g and h of f(x) + g(x) + h(Kx)."""

from ._base import Function, Piece as Piece, full_pieces as full_pieces
from ._calculus._argument import Dilated, Translated
from ._calculus._axis import SumAlongAxis
from ._calculus._composed import Composed
from ._calculus._distance import Distance
from ._calculus._elementary import Linear, Point, SquaredNorm, Zero
from ._calculus._entrywise import Entrywise as Entrywise
from ._calculus._envelope import MoreauEnvelope
from ._calculus._rule import is_scalar as is_scalar
from ._calculus._scaled import Scaled as Scaled
from ._calculus._separable import SeparableSum
from ._calculus._spectral import OfEigenvalues, OfSingularValues
from ._calculus._stacked import Stacked
from ._calculus._sum import Sum as Sum, unscaled as unscaled
from ._entrance import fitted as fitted
from ._losses._least_squares import LeastSquares
from ._losses._log_sum_exp import LogSumExp
from ._losses._logarithmic import KullbackLeibler, LogBarrier, NegativeEntropy, NegativeLogDet
from ._losses._margins import Hinge, Logistic, SquaredHinge
from ._losses._quadratic import Quadratic
from ._losses._robust import Berhu, EpsilonInsensitive, Huber, Pinball
from ._losses._user import FiniteSum, Smooth
from ._norms._entry_powers import PowerSum
from ._norms._groups import (
    GroupBall,
    Grouped as Grouped,
    GroupNorm,
    L2Ball,
    L2InfBall,
    L2Norm,
    L21Norm,
    SparseGroupNorm,
)
from ._norms._l1 import L1Norm, LInfBall
from ._norms._matrices import NuclearBall, NuclearNorm, SpectralBall, SpectralNorm
from ._norms._norm_powers import CubedNorm, SquaredL1Norm
from ._norms._ranked import KSupportNorm, SortedL1Norm
from ._norms._total_variation import MonotoneCone, TotalVariation1D
from ._numerics._partitions import Listed as Listed, Whole as Whole
from ._numerics._resolvent import NormalEquations as NormalEquations, resolve as resolve
from ._numerics._terms import Terms as Terms
from ._sets._affine import AffineSet, Range, as_matrix as as_matrix
from ._sets._boxes import Box, NonNegative, NonPositive
from ._sets._exponential_cone import DualExponentialCone, ExponentialCone
from ._sets._graph import Graph
from ._sets._power_cone import PowerCone
from ._sets._second_order_cone import RotatedSecondOrderCone, SecondOrderCone
from ._sets._semidefinite import PSDCone, Spectraplex
from ._sets._simplices import CappedSimplex, L1Ball, LInfNorm, Maximum, Simplex, SumLargest
from ._sets._slabs import Halfspace, Hyperplane, LevelBounds as LevelBounds, Slab
from ._sets._subspaces import Consensus, Hankel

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
