"""Accepting matrices wherever an operator is expected."""

import sys
from typing import Any

import equinox as eqx
import numpy as np

from .._core.checks import shown
from ._base import Operator
from ._dense import Dense
from ._linear_operator import HostMatrix, is_linear_operator
from ._sparse import Sparse


def as_operator(value: Any) -> Operator:
    """An operator from a dense or sparse matrix, or from an operator of Lineax, SciPy or PyLops."""
    if isinstance(value, Operator):
        return value
    if _is_sparse(value):
        return Sparse(value)
    # A Lineax operator can only exist once Lineax has been imported, which takes a while.
    if (lineax := sys.modules.get("lineax")) and isinstance(value, lineax.AbstractLinearOperator):
        from ._lineax import from_lineax

        return from_lineax(value)
    if is_linear_operator(value):
        return HostMatrix(value)
    if hasattr(value, "__array__") and not (eqx.is_array(value) or isinstance(value, type)):
        value = np.asarray(value)  # Such as a data frame.
    if eqx.is_array(value) or isinstance(value, list):
        return Dense(value)
    if isinstance(value, type):
        raise TypeError(f"Expected an operator or a matrix, got {shown(value)}")
    advice = " Wrap a linear function in `FromFunction`." if callable(value) else ""
    raise TypeError(f"Expected an operator or a matrix, got {type(value).__name__}.{advice}")


def _is_sparse(value: Any) -> bool:
    """Such a matrix can only exist once its module has been imported, which takes a while."""
    if (of_scipy := sys.modules.get("scipy.sparse")) and of_scipy.issparse(value):
        return True
    of_jax = sys.modules.get("jax.experimental.sparse")
    return of_jax is not None and isinstance(value, of_jax.BCOO | of_jax.BCSR)
