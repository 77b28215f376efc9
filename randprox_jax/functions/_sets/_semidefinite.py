"""Functions of symmetric or Hermitian matrices that keep the eigenvalues at or above 0."""

from jaxtyping import Array, ArrayLike

from .._calculus._spectral import HermitianSpectral
from .._calculus._sublinear import inner_parameter
from ._boxes import NonNegative
from ._simplices import Simplex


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
