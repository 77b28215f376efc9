"""The Newton system as it stands, factorized as LDL' in a fill-reducing order.

    [ P + diag(a)      K'    ]
    [     K        -diag(b)  ]

With a and b positive it has that factorization in every order (Vanderbei, 1995), so the pattern is
analyzed once. The factor is that of a shifted system, and conjugate residuals undo the shift.
"""

import contextlib
from typing import Any

import numpy as np
import scipy

from ...problem import HostVector

EPSILON = float(np.finfo(float).eps)
# The shift, as a share of the scales. It grows while the factor turns out to be useless.
_LEAST_SHIFT, _MOST_SHIFT, _GROWTH = 1e-11, 1e-5, 100
_MOST_DIRECTIONS, _PATIENCE = 30, 3
# Up to this length BLAS starts no threads.
_UNTHREADED = 10_000


def dot(a: HostVector, b: HostVector) -> float:
    """a.b, without the threads of BLAS, which cost more than they save."""
    return a.dot(b) if len(a) <= _UNTHREADED else np.einsum("i,i", a, b)


def norm(a: HostVector) -> float:
    return np.sqrt(dot(a, a))


class QuasiDefinite:
    """The system for one P and K. It holds the factor of the last diagonal that it was given."""

    def __init__(self, P: "scipy.sparse.csr_array", K: "scipy.sparse.csr_array"):
        n, size = K.shape[1], sum(K.shape)
        self._hessian = np.concatenate([P.diagonal(), np.zeros(size - n)])
        P, K, at = P.tocoo(), K.tocoo(), np.arange(size)
        is_above = P.row < P.col
        values = np.concatenate([P.data[is_above], K.data, np.ones(size)])
        rows = np.concatenate([P.row[is_above], K.col, at])
        columns = np.concatenate([P.col[is_above], n + K.row, at])
        self._upper = scipy.sparse.csc_matrix((values, (rows, columns)), (size, size))
        values, rows, columns = values[:-size], rows[:-size], columns[:-size]
        places = np.concatenate([rows, columns]), np.concatenate([columns, rows])
        self.off_diagonal = scipy.sparse.csr_array((np.tile(values, 2), places), (size, size))
        self._signs = np.where(at < n, 1.0, -1.0)
        # The diagonal entry is the last of its column.
        self._corners = self._upper.indptr[1:].astype(np.intp) - 1
        self._factor: Any = None

    def factorize(self, diagonal: HostVector, scales: HostVector) -> None:
        """`diagonal` is (a, b). `scales` are the sizes beside which those can be negligible."""
        self._diagonal, self._scales = self._hessian + self._signs * diagonal, scales
        self.units = 1 / np.sqrt(abs(self._diagonal) + scales)
        self._shifted(_LEAST_SHIFT)

    def _shifted(self, shift: float) -> None:
        import qdldl

        self._shift = shift
        self._upper.data[self._corners] = self._diagonal + shift * self._signs * self._scales
        if self._factor is None:
            # The analysis comes with a factorization, and is lost if that meets a zero pivot.
            with contextlib.suppress(RuntimeError):
                self._factor = qdldl.Solver(self._upper, upper=True)
                return
            identity = self._upper.copy()
            identity.data[:], identity.data[self._corners] = 0, 1
            self._factor = qdldl.Solver(identity, upper=True)
        self._factor.update(self._upper, upper=True)

    def _apply(self, w: HostVector) -> HostVector:
        return self.off_diagonal @ w + self._diagonal * w

    def shifted_solve(self, b: HostVector) -> HostVector:
        """The solution of the shifted system, which is linear in b."""
        return self._factor.solve(b)

    def solve(self, b: HostVector, enough: float) -> HostVector:
        """w with a residual, in `units`, that is `enough`, or as small as it gets."""
        size = norm(self.units * b)
        while True:
            w = self._factor.solve(b)
            left = self.units * (b - self._apply(w))
            if (rest := norm(left)) <= 2 * size or self._shift >= _MOST_SHIFT or not size < np.inf:
                return w if rest <= enough else self._refined(w, left, enough)
            self._shifted(self._shift * _GROWTH)

    def _refined(self, w: HostVector, left: HostVector, enough: float) -> HostVector:
        kept: list[tuple[HostVector, HostVector]] = []
        sizes = [norm(left)]
        while sizes[-1] > enough and len(kept) < _MOST_DIRECTIONS:
            direction = self._factor.solve(left / self.units)
            image = self.units * self._apply(direction)
            for old, old_image in kept:
                overlap = dot(old_image, image)
                direction, image = direction - overlap * old, image - overlap * old_image
            length = norm(image)
            # What is left of the image is then the rounding of the direction.
            if not length > 64 * EPSILON * norm(direction / self.units):
                break
            kept.append((direction / length, image / length))
            step = dot(kept[-1][1], left)
            w, left = w + step * kept[-1][0], left - step * kept[-1][1]
            sizes.append(norm(left))
            if len(sizes) > _PATIENCE and sizes[-1] > 0.9 * sizes[-1 - _PATIENCE]:
                break
        return w
