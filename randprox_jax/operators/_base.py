"""The interface of a linear operator, and the operators that its algebra produces."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import tree
from .._core.checks import Checked, require_scalar
from .._core.dtypes import as_inexact, in_common_precision
from .._core.numerics import squared_magnitude
from .._core.types import Constant, Indices, Like, Numbers, Vector
from ._spectrum import Spectrum, estimate_spectrum


def _with_entrance(method: Callable[[Any, Vector], Vector]) -> Callable[[Any, Numbers], Vector]:
    @functools.wraps(method)
    def entrance(self: Any, point: Numbers) -> Vector:
        return method(*in_common_precision(self, point))

    return entrance


class Operator(Checked):
    """A linear map x -> Kx between spaces of arrays or pytrees, real or complex.

    A subclass defines `__call__`, `adjoint` and `domain`. Both maps receive floating-point JAX
    arrays, with the operator's own numbers in the same precision.
    """

    # NumPy then leaves `array @ K` and `scalar * K` to this class.
    __array_ufunc__ = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("__call__", "adjoint"):
            if name in vars(cls):
                setattr(cls, name, _with_entrance(vars(cls)[name]))

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Vector:
        """Kx."""

    @abc.abstractmethod
    def adjoint(self, u: Vector) -> Vector:
        """K'u, defined by Re <Kx, u> = Re <x, K'u>."""

    @abc.abstractmethod
    def domain(self, output: Like | None = None) -> Like | None:
        """The shape of x, given that of Kx if it is known; None if it cannot be told."""

    def spectrum(self) -> Spectrum:
        """Bounds on the squared singular values. Override it where they have a closed form."""
        like = self.domain()
        if like is None:
            raise ValueError(
                f"The norm of {type(self).__name__} depends on the shape of x, which it does not "
                "know. Give it a shape, or state the norm with `with_norm`."
            )
        return estimate_spectrum(self, like)

    def norm(self) -> Float[Array, ""]:
        """An upper bound on |K|: exact where possible, else estimated with a margin of 2%."""
        return jnp.sqrt(self.spectrum().largest)

    @property
    def frame_bound(self) -> Constant | None:
        """c where KK' = c I follows from the operator's type, else None."""
        return None

    @property
    def has_rows(self) -> bool:
        """Whether `rows` costs only the rows it is asked for."""
        return False

    def rows(self, indices: Indices, like: Like) -> "Operator":
        """x -> (Kx)[indices], for distinct indices along the leading axis and x shaped `like`."""
        raise NotImplementedError(f"{type(self).__name__} has no access by rows.")

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        """Upper bounds on |K_i|^2, where K_i x = (Kx)[i] and x is shaped `like`."""
        rows = jax.tree.leaves(jax.eval_shape(self.__call__, like))[0].shape[0]
        return jnp.full(rows, self.spectrum().largest)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        """x + K'u. Sparse rows touch only their own entries of x."""
        return tree.add(x, self.adjoint(u))

    @property
    def T(self) -> "Operator":
        """The adjoint K', as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> "Operator":
        from ._convert import as_operator

        return Product(self, as_operator(other))

    def __rmatmul__(self, other: Any) -> "Operator":
        from ._convert import as_operator

        return Product(as_operator(other), self)

    def __mul__(self, factor: ArrayLike) -> "Operator":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return Scaled(self, -1.0)


class Adjoint(Operator):
    """u -> K'u."""

    operator: Operator

    def __call__(self, x: Vector) -> Vector:
        return self.operator.adjoint(x)

    def adjoint(self, u: Vector) -> Vector:
        return self.operator(u)

    def domain(self, output: Like | None = None) -> Like | None:
        like = self.operator.domain() if output is None else output
        return None if like is None else jax.eval_shape(self.operator.__call__, like)

    def spectrum(self) -> Spectrum:
        return self.operator.spectrum().transposed()

    @property
    def T(self) -> Operator:
        return self.operator


class Scaled(Operator):
    """x -> factor Kx."""

    operator: Operator
    factor: Array = eqx.field(converter=as_inexact)

    def __check_init__(self) -> None:
        require_scalar("The factor of an operator", self.factor)

    def __call__(self, x: Vector) -> Vector:
        return tree.scale(self.factor, self.operator(x))

    def adjoint(self, u: Vector) -> Vector:
        return self.operator.adjoint(tree.scale(jnp.conj(self.factor), u))

    def domain(self, output: Like | None = None) -> Like | None:
        return self.operator.domain(output)

    def spectrum(self) -> Spectrum:
        return tree.scale(squared_magnitude(self.factor), self.operator.spectrum())

    @property
    def frame_bound(self) -> Constant | None:
        bound = self.operator.frame_bound
        return None if bound is None else squared_magnitude(self.factor) * bound

    @property
    def has_rows(self) -> bool:
        return self.operator.has_rows

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Scaled(self.operator.rows(indices, like), self.factor)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return squared_magnitude(self.factor) * self.operator.squared_row_norms(like)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        return self.operator.add_adjoint(x, tree.scale(jnp.conj(self.factor), u))


class Product(Operator):
    """x -> outer(inner(x))."""

    outer: Operator
    inner: Operator

    def __call__(self, x: Vector) -> Vector:
        return self.outer(self.inner(x))

    def adjoint(self, u: Vector) -> Vector:
        return self.inner.adjoint(self.outer.adjoint(u))

    def domain(self, output: Like | None = None) -> Like | None:
        return self.inner.domain(self.outer.domain(output))
