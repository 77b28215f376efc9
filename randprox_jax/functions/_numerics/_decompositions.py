"""Eigenvalue and singular value decompositions, behind one interface.

The singular values s of X are eigenvalues of [[0, X], [X', 0]], along with -s and some zeros. So
both kinds of decomposition turn a change of X into a Hermitian matrix in a basis of eigenvectors.
Its columns for the spectrum itself determine the rest; they are the change's "coordinates".
"""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array


def adjoint(x: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(x.T)


def hermitian_part(x: Array) -> Array:
    """(X + X') / 2."""
    return x / 2 + adjoint(x) / 2


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


class Frame(eqx.Module):
    """The eigenvectors or singular vectors of a matrix."""

    @staticmethod
    @abc.abstractmethod
    def spectrum(x: Array) -> Array:
        """The spectrum alone."""

    @classmethod
    @abc.abstractmethod
    def decompose(cls, x: Array) -> tuple[Self, Array]:
        """The frame of x, and its spectrum."""

    @abc.abstractmethod
    def compose(self, spectrum: Array) -> Array:
        """The matrix with this frame and this spectrum."""

    @abc.abstractmethod
    def coordinates(self, x: Array) -> Array:
        """The coordinates of a matrix. Their diagonal is the first-order change of the spectrum."""

    @abc.abstractmethod
    def matrix(self, coordinates: Array) -> Array:
        """The matrix with these coordinates."""

    @abc.abstractmethod
    def product(self, coordinates: Array, columns: Array) -> Array:
        """The whole Hermitian matrix that has these coordinates, times some columns."""

    @abc.abstractmethod
    def extend(self, values: Array, sign: int = -1) -> Array:
        """Values for the spectrum, repeated for each row of the coordinates: s, sign * s, 0."""


class Eigenvectors(Frame):
    """X = U diag(spectrum) U', for the Hermitian part of X."""

    u: Array

    @staticmethod
    def spectrum(x: Array) -> Array:
        return jnp.linalg.eigvalsh(x)

    @classmethod
    def decompose(cls, x: Array) -> tuple[Self, Array]:
        spectrum, u = jnp.linalg.eigh(x)
        return cls(u), spectrum

    def compose(self, spectrum: Array) -> Array:
        return hermitian_part(_times(self.u * spectrum[None], adjoint(self.u)))

    def coordinates(self, x: Array) -> Array:
        return hermitian_part(_times(adjoint(self.u), _times(x, self.u)))

    def matrix(self, coordinates: Array) -> Array:
        return hermitian_part(_times(self.u, _times(coordinates, adjoint(self.u))))

    def product(self, coordinates: Array, columns: Array) -> Array:
        return _times(coordinates, columns)

    def extend(self, values: Array, sign: int = -1) -> Array:
        return values


class SingularVectors(Frame):
    """X = U diag(spectrum) V', for an X with at least as many rows as columns.

    The coordinates of H are the Hermitian part of U'HV, then its skew part, then what U misses
    of HV.
    """

    u: Array
    v: Array

    @staticmethod
    def spectrum(x: Array) -> Array:
        return jnp.linalg.svd(x, compute_uv=False)

    @classmethod
    def decompose(cls, x: Array) -> tuple[Self, Array]:
        u, spectrum, v_adjoint = jnp.linalg.svd(x, full_matrices=False)
        return cls(u, adjoint(v_adjoint)), spectrum

    @property
    def _is_tall(self) -> bool:
        return len(self.u) > len(self.v)

    def _blocks(self, coordinates: Array) -> list[Array]:
        return jnp.split(coordinates, [len(self.v), 2 * len(self.v)])

    def compose(self, spectrum: Array) -> Array:
        return _times(self.u * spectrum[None], adjoint(self.v))

    def coordinates(self, x: Array) -> Array:
        image = _times(x, self.v)
        core = _times(adjoint(self.u), image)
        missed = image - _times(self.u, core) if self._is_tall else image[:0]
        return jnp.concatenate([hermitian_part(core), core - hermitian_part(core), missed])

    def matrix(self, coordinates: Array) -> Array:
        hermitian, skew, missed = self._blocks(coordinates)
        image = _times(self.u, hermitian + skew)
        return _times(image + missed if self._is_tall else image, adjoint(self.v))

    def product(self, coordinates: Array, columns: Array) -> Array:
        hermitian, skew, missed = self._blocks(coordinates)
        plus, minus, null = self._blocks(columns)
        shared = _times(adjoint(missed), null) / 2
        blocks = [
            _times(hermitian, plus) - _times(skew, minus) + shared,
            _times(skew, plus) - _times(hermitian, minus) - shared,
            _times(missed, plus - minus),
        ]
        return jnp.concatenate(blocks)

    def extend(self, values: Array, sign: int = -1) -> Array:
        zeros = jnp.zeros((len(self.u) * self._is_tall, *values.shape[1:]), values.dtype)
        return jnp.concatenate([values, sign * values, zeros])
