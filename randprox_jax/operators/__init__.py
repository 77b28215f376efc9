"""Linear operators: the K of f(x) + g(x) + h(Kx)."""

from ._base import Operator
from ._convert import as_operator
from ._convolution import Convolution
from ._diagonal import Diagonal
from ._differences import Difference, Gradient, SymmetrizedGradient
from ._elementary import Identity, Part, Replicate
from ._from_function import FromFunction
from ._graph import Incidence
from ._selection import Select, SelectGroups
from ._stack import Stack
from ._transforms import DCT, Fourier, Haar

__all__ = [
    "DCT",
    "Convolution",
    "Diagonal",
    "Difference",
    "Fourier",
    "FromFunction",
    "Gradient",
    "Haar",
    "Identity",
    "Incidence",
    "Operator",
    "Part",
    "Replicate",
    "Select",
    "SelectGroups",
    "Stack",
    "SymmetrizedGradient",
    "as_operator",
]
