"""The rules that turn a function of a vector into one of singular values or eigenvalues."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.tree_util import Partial
from jaxtyping import Array

from ..._core.checks import is_concrete
from ..._core.concrete import staying_concrete
from ..._core.types import Constant, Scalar, Step, Vector
from ..._core.xla.staging import jit
from .._base import Function, require_function
from .._numerics._decompositions import Eigenvectors, Frame, SingularVectors, hermitian_part
from .._numerics._scalar import indicator
from .._numerics._spectral_maps import map_spectrum, value_of_spectrum
from ._rule import value_despite_rounding
from ._sublinear import require_rank, rounding


def _prox(function: Function, step: Step, spectrum: Array) -> Array:
    return function.prox(spectrum, step)


def _grad(function: Function, spectrum: Array) -> Array:
    return function.grad(spectrum)


def _value(function: Function, entries: Array, spectrum: Array) -> Scalar:
    # A decomposition errs in proportion to the whole matrix, even for its smallest eigenvalue.
    size = (4 + math.sqrt(len(spectrum))) * jnp.maximum(entries, jnp.abs(spectrum).max())
    return value_despite_rounding(function, spectrum, jnp.full_like(spectrum, size))


class Spectral(Function):
    """function(spectrum of X), whose prox applies the function's to the spectrum (Lewis, 1995)."""

    function: eqx.AbstractVar[Function]
    kind: ClassVar[type[Frame]]

    def matrix(self, x: Vector) -> Array:
        """x, which must be a matrix that has this kind of spectrum."""
        x = require_rank(self, x, 2)
        if self.kind is Eigenvectors and x.shape[0] != x.shape[1]:
            raise ValueError(f"{type(self).__name__} takes a square matrix, got shape {x.shape}")
        return x

    def __call__(self, x: Vector) -> Scalar:
        entries = jnp.abs(stop_gradient(self.matrix(x))).max()
        return value_of_spectrum(self.kind, Partial(_value, self.function, entries), x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return map_spectrum(self.kind, Partial(_prox, self.function, step), self.matrix(v))

    def grad(self, x: Vector) -> Vector:
        if not self.is_smooth:
            return super().grad(x)
        return map_spectrum(self.kind, Partial(_grad, self.function), self.matrix(x))

    @property
    def smoothness(self) -> Constant:
        return self.function.smoothness if self.is_smooth else math.inf

    @property
    def strong_convexity(self) -> Constant:
        return self.function.strong_convexity

    @property
    def is_smooth(self) -> bool:
        return self.function.is_smooth

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    @property
    def is_indicator(self) -> bool:
        return self.function.is_indicator


class SingularSpectral(Spectral):
    """function(singular values of X)."""

    kind = SingularVectors


class HermitianSpectral(Spectral):
    """function(eigenvalues of X) for a symmetric or Hermitian X, and `inf` for any other."""

    kind = Eigenvectors

    def __call__(self, x: Vector) -> Scalar:
        value = super().__call__(x)
        skew = jnp.abs(x - hermitian_part(x)).max()
        return value + indicator(~(skew > rounding(x) * jnp.abs(x).max()))

    def finite_part(self, x: Vector) -> Scalar:
        return jnp.zeros(()) if self.is_indicator else super().__call__(x)

    def conjugate(self) -> Function:
        return OfHermitianPart(self.function.conjugate())

    @property
    def is_smooth(self) -> bool:
        return False


class OfHermitianPart(Spectral):
    """function(eigenvalues of (U + U') / 2), the conjugate of a function of eigenvalues."""

    function: Function
    kind = Eigenvectors

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return super().prox(v, step) + (v / 2 - jnp.conj(v.T) / 2)

    def conjugate(self) -> Function:
        return OfEigenvalues(self.function.conjugate())

    @property
    def strong_convexity(self) -> Constant:
        return 0.0


def _symmetric(name: str, function: Function, is_even: bool) -> Function:
    """The function, unless its shapes or a trial show that it lacks the symmetry."""
    require_function(f"{name}: fun", function)
    if function.is_separable and any(map(jnp.ndim, jax.tree.leaves(function))):
        raise ValueError(
            f"{name}: fun must treat all entries alike, but this {type(function).__name__} "
            "has numbers per entry. For weights by rank, use SortedL1Norm."
        )
    if function.has_prox and is_concrete(function):
        _try_symmetry(name, function, is_even)
    return function


def _try_symmetry(name: str, function: Function, is_even: bool) -> None:
    """Raise if the prox, at one point, does not commute with a reordering or a change of sign."""
    size = getattr(function.domain(), "size", 4)
    v = np.resize([0.3, -2.0, 5.0, 1.1], size) * np.linspace(1, 2, size)
    # Every reordering is made of these two.
    orders = np.array([np.roll(np.arange(size), 1), np.arange(size)])
    orders[1, :2] = orders[1, 1::-1].copy()
    with staying_concrete():
        try:
            proxes = np.asarray(_proxes(function, np.array([v, -v, *v[orders]])))
        except ValueError:
            return  # The function is made for vectors of another length, which it does not state.
    x, negated, reordered = proxes[0], proxes[1], proxes[2:]
    slack = 1e-3 * (1 + np.abs(x).max())
    came = f"but this {type(function).__name__}"
    if np.abs(reordered - x[orders]).max() > slack:
        raise ValueError(f"{name}: fun must ignore the order of its entries, {came} does not")
    if is_even and np.abs(negated + x).max() > slack:
        raise ValueError(f"{name}: fun must be even, {came} is not")


@jit
def _proxes(function: Function, points: np.ndarray) -> Array:
    return jax.vmap(lambda v: function.prox(v))(points)


class OfSingularValues(SingularSpectral):
    """fun(s), where s is the vector of singular values of the matrix X.

    The function must not depend on the order or the signs of its entries. Derivatives exist up
    to second order, at repeated and zero singular values too.
    """

    function: Function

    def __init__(self, fun: Function):
        self.function = _symmetric("OfSingularValues", fun, is_even=True)

    def conjugate(self) -> Function:
        return OfSingularValues(self.function.conjugate())


class OfEigenvalues(HermitianSpectral):
    """fun(e), where e is the vector of eigenvalues of a symmetric or Hermitian matrix X.

    It is `inf` at any other matrix. The function must not depend on the order of its entries.
    Derivatives exist up to second order, at repeated eigenvalues too.
    """

    function: Function

    def __init__(self, fun: Function):
        self.function = _symmetric("OfEigenvalues", fun, is_even=False)
