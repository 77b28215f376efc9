"""Functions of symmetric or Hermitian matrices that keep the eigenvalues at or above 0."""

from jaxtyping import Array, ArrayLike

from .._core.checks import positive
from ._boxes import NonNegative
from ._logarithmic import LogBarrier
from ._simplices import Simplex
from ._spectral import HermitianSpectral
from ._sublinear import inner_parameter


class PSDCone(HermitianSpectral):
    """The indicator of the symmetric or Hermitian matrices with no eigenvalue below 0."""

    function: NonNegative

    def __init__(self) -> None:
        self.function = NonNegative()


class Spectraplex(HermitianSpectral):
    """The indicator of the positive semidefinite matrices with trace(X) = total."""

    function: Simplex

    def __init__(self, total: ArrayLike = 1.0):
        self.function = Simplex(inner_parameter("Spectraplex: total", total))

    @property
    def total(self) -> Array:
        return self.function.total


class NegativeLogDet(HermitianSpectral):
    """-weight log det(X), for a symmetric or Hermitian X that is positive definite."""

    function: LogBarrier

    def __init__(self, weight: ArrayLike = 1.0):
        self.function = LogBarrier(inner_parameter("NegativeLogDet: weight", weight, positive))

    @property
    def weight(self) -> Array:
        return self.function.weight
