"""Linear operators: the K of f(x) + g(x) + h(Kx)."""

from ._algebra import (
    Adjoint as Adjoint,
    Scaled as Scaled,
    chained as chained,
    combine_weights as combine_weights,
)
from ._base import Operator
from ._convert import as_operator
from ._convolution import Convolution
from ._dense import GRAM_SIZE as GRAM_SIZE, Dense as Dense, matrix_domain as matrix_domain
from ._diagonal import Diagonal
from ._differences import Difference, Gradient, SymmetrizedGradient
from ._elementary import Identity, Part, Replicate, Rows as Rows
from ._from_function import FromFunction
from ._graph import Incidence
from ._linalg._coupling import (
    Coupling as Coupling,
    Weights as Weights,
    dense_matrix as dense_matrix,
    stored_matrix as stored_matrix,
    weighted as weighted,
)
from ._linalg._entries import Entries as Entries, array_module as array_module
from ._linalg._gram import Square as Square, squared_column_norms as squared_column_norms
from ._linalg._spectrum import (
    Spectrum as Spectrum,
    estimate_eigenvalues as estimate_eigenvalues,
    estimate_spectrum as estimate_spectrum,
    gram_spectrum as gram_spectrum,
    matrix_of as matrix_of,
    on_real_coordinates as on_real_coordinates,
    power_of_two as power_of_two,
    real_coordinates as real_coordinates,
    real_size as real_size,
    top_eigenvalue as top_eigenvalue,
)
from ._linalg._squares import (
    LinearMap as LinearMap,
    holds_data as holds_data,
    probed_squares as probed_squares,
    squares_of as squares_of,
)
from ._linalg._symmetric import (
    eigenvalue_range as eigenvalue_range,
    lowest_eigenvalue_found as lowest_eigenvalue_found,
    symmetric_part as symmetric_part,
)
from ._radon import Radon
from ._reshape import AxisLast as AxisLast, Reshape
from ._selection import Select, SelectGroups, Selection as Selection
from ._shapes import (
    as_indices as as_indices,
    require_parts as require_parts,
    require_shapes as require_shapes,
    result_shape as result_shape,
    with_trailing_axes as with_trailing_axes,
)
from ._sparse import Sparse as Sparse, SparseRows as SparseRows, with_tiles as with_tiles
from ._split import SplitSparse as SplitSparse, Triples as Triples
from ._stack import Stack
from ._stated import WithNorm as WithNorm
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
    "Radon",
    "Replicate",
    "Reshape",
    "Select",
    "SelectGroups",
    "Stack",
    "SymmetrizedGradient",
    "as_operator",
]
