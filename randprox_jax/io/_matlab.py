"""A program from a MAT-file with P, q, r, A, l and u, as OSQP's benchmarks store them."""

import io
import warnings
import zlib
from typing import Any

import numpy as np
import scipy.sparse

from ._errors import FileError


def read_matlab(data: bytes) -> dict[str, Any]:
    """The fields of a `Program`."""
    from scipy.io import matlab

    try:
        with warnings.catch_warnings():
            # Either kind of sparse matrix will do, and older SciPy has no keyword to choose one.
            warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
            file = matlab.loadmat(io.BytesIO(data))
    except NotImplementedError:
        raise FileError("This MAT-file has version 7.3. Save it with -v7.") from None
    except (matlab.MatReadError, OSError, ValueError, TypeError, IndexError, zlib.error) as error:
        raise FileError(f"This is no MAT-file, or a damaged one: {error}") from None
    file.setdefault("r", np.zeros((1, 1)))
    q, r, lower, upper = (_array(file, name).toarray().ravel() for name in "qrlu")
    P, A = _array(file, "P"), _array(file, "A")
    rows, size = len(lower), len(q)
    if (P.shape, A.shape, len(upper), len(r)) != ((size, size), (rows, size), rows, 1):
        got = (
            f"P {P.shape}, q {q.shape}, r {r.shape}, A {A.shape}, l {lower.shape}, u {upper.shape}"
        )
        raise FileError(f"The shapes do not fit: {got}.")
    if abs(P - P.T).max() > 1e-9 * abs(P).max():
        raise FileError("P is not symmetric. If it is one triangle, store both.")
    bounds = np.full(size, -np.inf), np.full(size, np.inf)
    if rows >= size and (A[rows - size :] != scipy.sparse.eye_array(size)).nnz == 0:
        rows -= size
        bounds = lower[rows:], upper[rows:]
    return {
        "P": P if P.count_nonzero() else None,
        "q": q,
        "offset": float(r[0]),
        "A": A[:rows],
        "lower": lower[:rows],
        "upper": upper[:rows],
        "bounds": bounds,
        "maximize": False,
        "variables": [f"x{j + 1}" for j in range(size)],
        "constraints": [f"row{i + 1}" for i in range(rows)],
    }


def _array(file: dict[str, Any], name: str) -> scipy.sparse.csr_array:
    if name not in file:
        raise FileError(f"There is no array {name}. A program has P, q, A, l, u and optionally r.")
    if file[name].dtype.kind not in "biuf" or file[name].ndim != 2:
        raise FileError(f"{name} must be a vector or a matrix of real numbers.")
    array = scipy.sparse.csr_array(file[name].astype(float))
    if np.isnan(array.data).any() or (name not in "lu" and np.isinf(array.data).any()):
        raise FileError(f"{name} holds a value that is not finite.")
    return array
