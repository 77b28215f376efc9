"""Norms of the singular values, and their balls."""

from jaxtyping import Array, ArrayLike

from .._base import Function
from .._calculus._spectral import SingularSpectral
from .._calculus._sublinear import inner_parameter
from .._sets._simplices import L1Ball, LInfNorm
from ._l1 import L1Norm, LInfBall


class NuclearNorm(SingularSpectral):
    """weight times the sum of the singular values of the matrix X."""

    function: L1Norm

    def __init__(self, weight: ArrayLike = 1.0):
        self.function = L1Norm(inner_parameter("NuclearNorm: weight", weight))

    @property
    def weight(self) -> Array:
        return self.function.weight

    def conjugate(self) -> Function:
        return SpectralBall(self.weight)


class SpectralBall(SingularSpectral):
    """The indicator of the matrices whose largest singular value is at most radius."""

    function: LInfBall

    def __init__(self, radius: ArrayLike = 1.0):
        self.function = LInfBall(inner_parameter("SpectralBall: radius", radius))

    @property
    def radius(self) -> Array:
        return self.function.radius

    def conjugate(self) -> Function:
        return NuclearNorm(self.radius)


class SpectralNorm(SingularSpectral):
    """weight times the largest singular value of the matrix X."""

    function: LInfNorm

    def __init__(self, weight: ArrayLike = 1.0):
        self.function = LInfNorm(inner_parameter("SpectralNorm: weight", weight))

    @property
    def weight(self) -> Array:
        return self.function.weight

    def conjugate(self) -> Function:
        return NuclearBall(self.weight)


class NuclearBall(SingularSpectral):
    """The indicator of the matrices whose singular values add up to at most radius."""

    function: L1Ball

    def __init__(self, radius: ArrayLike = 1.0):
        self.function = L1Ball(inner_parameter("NuclearBall: radius", radius))

    @property
    def radius(self) -> Array:
        return self.function.radius

    def conjugate(self) -> Function:
        return SpectralNorm(self.radius)
