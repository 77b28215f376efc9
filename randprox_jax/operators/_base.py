"""The interface of a linear operator."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import tree
from .._core.checks import Checked
from .._core.dtypes import as_inexact, epsilon, in_common_precision, is_weak
from .._core.numerics import safe_sqrt
from .._core.precision import at_full_precision
from .._core.shapes import like_of
from .._core.types import Constant, Index, Indices, Like, Numbers, Vector
from ._linalg._entries import Entries, Widths
from ._linalg._spectrum import Spectrum, estimate_spectrum
from ._shapes import result_shape

Kind: TypeAlias = Literal["identity", "diagonal", "differences", "sparse", "dense", "matrix-free"]

RULES: dict[str, Callable[..., Any]] = {}
"""What the algebra of operators builds. Those are subclasses, and enter themselves here."""


def _with_entrance(method: Callable[..., Vector]) -> Callable[..., Vector]:
    @at_full_precision
    @functools.wraps(method)
    def entrance(self: Any, *points: Numbers) -> Vector:
        self, points = in_common_precision(self, points)
        return method(self, *points)

    return entrance


class Diagonalization(NamedTuple):
    """K'K = basis' diag(eigenvalues) basis, for a fast orthogonal basis.

    The eigenvalues broadcast against basis(x).
    """

    basis: "Operator"
    eigenvalues: Vector


class Operator(Checked):
    """A linear map x -> Kx between spaces of arrays or pytrees, real or complex.

    A subclass defines `__call__`, `adjoint` and `domain`. Both maps receive floating-point JAX
    arrays, with the operator's own numbers in the same precision.
    """

    # NumPy then leaves `array @ K` and `scalar * K` to this class.
    __array_ufunc__ = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("__call__", "adjoint", "add_adjoint"):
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

    def exact_spectrum(self) -> Spectrum | None:
        """Tight bounds on the squared singular values, or None if they take an estimate."""
        return None

    def spectrum(self) -> Spectrum:
        """Bounds on the squared singular values: exact where possible, else estimated."""
        if (exact := self.exact_spectrum()) is not None:
            return exact
        if (like := self.domain()) is None:
            raise ValueError(
                f"The norm of {type(self).__name__} depends on the shape of x, which it does not "
                "know. Give it a shape, or state the norm with `with_norm`."
            )
        return estimate_spectrum(self, like)

    def norm(self) -> Float[Array, ""]:
        """An upper bound on |K|: exact where possible, else estimated with a margin of 2%."""
        square = self.spectrum().largest
        root = safe_sqrt(square)
        is_exact = (root == jnp.round(root)) & (root < 2**11) & (root * root == square)
        norm = jnp.where(is_exact, root, root * (1 + 4 * epsilon(root)))
        # An operator that states no precision must not promote float32 through its norm.
        is_open = is_weak(self) and is_weak(self.domain())
        return jax.lax.full_like(jnp.asarray(0.0), norm) if is_open else norm

    def with_norm(self, value: ArrayLike) -> "Operator":
        """The same map, with |K| taken to be `value` in place of an estimate."""
        return RULES["WithNorm"](self, as_inexact(value))

    @property
    def frame_bound(self) -> Constant | None:
        """c where KK' = c I follows from the operator's type, else None."""
        return None

    @property
    def isometry_bound(self) -> Constant | None:
        """c where K'K = c I follows from the operator's type, else None."""
        return None

    @property
    def diagonal(self) -> Vector | None:
        """d where Kx = d * x follows from the operator's type, else None."""
        return None

    @property
    def matrix_kind(self) -> Kind:
        """The cheapest form that the operator's type shows; "differences" are first differences."""
        if self.diagonal is not None:
            return "diagonal"
        return "sparse" if self.has_entries else "matrix-free"

    def as_matrix(self) -> Any:
        """The equal `Dense` or `Sparse`, if this is a stored matrix up to factors; else None."""
        return None

    def diagonalization(self, like: Like) -> Diagonalization | None:
        """K'K in a basis that makes it diagonal, if the operator's type gives one."""
        bound = self.isometry_bound
        return None if bound is None else Diagonalization(RULES["Identity"](), bound)

    @property
    def has_rows(self) -> bool:
        """Whether `rows` costs only the rows it is asked for."""
        return False

    def rows(self, indices: Indices, like: Like) -> "Operator":
        """x -> (Kx)[indices], for distinct indices along the leading axis and x shaped `like`."""
        raise NotImplementedError(f"{type(self).__name__} has no access by rows.")

    @property
    def has_row_runs(self) -> bool:
        """Whether `row_run` costs only its rows and a pass over x."""
        return self.has_rows

    def row_run(self, first: Index, count: int, like: Like) -> "Operator":
        """`rows`, for `count` consecutive ones from the `first` on."""
        return self.rows(first + jnp.arange(count, dtype=jnp.int32), like)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        """Upper bounds on |K_i|^2, where K_i x = (Kx)[i] and x is shaped `like`."""
        rows = jax.tree.leaves(self.image(like))[0].shape[0]
        return jnp.full(rows, self.spectrum().largest)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        """x + K'u. Sparse rows touch only their own entries of x."""
        return tree.add(x, self.adjoint(u))

    def image(self, like: Like) -> Like:
        """The shape of Kx for an x shaped `like`."""
        image, weak = result_shape(operator.call, self, like), is_weak((self, like))
        return jax.tree.map(lambda leaf: leaf.update(weak_type=weak), image)

    @property
    def widths(self) -> Widths | None:
        """How many of its `entries` a row and a column can hold; None if it has no `entries`."""
        return None

    def entries(self, like: Like) -> Entries:
        """The matrix on the raveled x and Kx, as triples."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot list its entries. Give the operator as a matrix."
        )

    @property
    def has_entries(self) -> bool:
        """Whether `as_sparse` exists."""
        return self.widths is not None

    def as_sparse(self, like: Like) -> Any:
        """The `Sparse` that maps the raveled x to the raveled Kx, with leaves in pytree order."""
        like = like_of(like)
        shape = (tree.size(self.image(like)), tree.size(like))
        return RULES["from_entries"](self.entries(like), shape)

    @property
    def T(self) -> "Operator":
        """The adjoint K', as an operator."""
        return RULES["Adjoint"](self)

    def __matmul__(self, other: Any) -> "Operator":
        if getattr(other, "ndim", None) == 1:
            raise TypeError("`K @ L` multiplies operators. To apply K to a vector, write `K(x)`.")
        return RULES["Product"](self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return RULES["Product"](other, self)

    def __mul__(self, factor: ArrayLike) -> "Operator":
        return RULES["Scaled"](self, as_inexact(factor))

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: Any) -> "Operator":
        return RULES["Sum"](self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -RULES["as_operator"](other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other
