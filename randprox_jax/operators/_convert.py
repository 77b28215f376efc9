"""Accepting matrices wherever an operator is expected."""

from typing import Any

import equinox as eqx
import scipy.sparse
from jax.experimental import sparse

from ._base import Operator
from ._dense import Dense
from ._sparse import Sparse


def as_operator(value: Any) -> Operator:
    """An operator from an operator, or from a NumPy, JAX, SciPy, BCOO or BCSR matrix."""
    if isinstance(value, Operator):
        return value
    if scipy.sparse.issparse(value) or isinstance(value, sparse.BCOO | sparse.BCSR):
        return Sparse(value)
    if eqx.is_array(value) or isinstance(value, list):
        return Dense(value)
    advice = " Wrap a linear function in `FromFunction`." if callable(value) else ""
    raise TypeError(f"Expected an operator or a matrix, got {type(value).__name__}.{advice}")
