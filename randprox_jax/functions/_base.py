"""The interface of a convex function."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._core import tree
from .._core.checks import Checked, shown
from .._core.shapes import leading_length
from .._core.types import Constant, Indices, Like, Numbers, Scalar, Step, Vector
from .._core.xla.tables import take_rows
from ..operators import Identity, Operator
from ._entrance import ENTRANCES

Piece: TypeAlias = tuple[Numbers, Numbers, Numbers, Numbers]
"""(lower, upper, center, curvature), each of which broadcasts against x."""

Summand: TypeAlias = tuple["Function", Operator]

RULES: dict[str, Callable[..., "Function"]] = {}
"""What `*`, `+` and `conjugate` build. Those are subclasses, and enter themselves here."""


class Function(Checked):
    """A proper, closed, convex function of an array or a pytree of arrays.

    A subclass defines `__call__` and `prox`, and declares whatever else it knows. Its methods
    receive floating-point JAX arrays, with its own numbers in the same precision, and a step that
    is a scalar unless `has_weighted_prox` is true.

    Examples:
        >>> norm, v = fn.L1Norm(2.0), np.array([3.0, 1.5])
        >>> print(norm(v), norm.prox(v, 0.5), norm.conjugate().prox(v))
        9.0 [2.  0.5] [2.  1.5]
    """

    # NumPy then leaves `scalar * function` to this class.
    __array_ufunc__ = None
    # True of a function that hands its steps to inner functions, which accept or refuse them.
    _forwards_steps: ClassVar[bool] = False
    # True of a sum of inner functions, each of an affine image of x.
    _sums_parts: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, with_entrance in ENTRANCES.items():
            if name in vars(cls):
                setattr(cls, name, with_entrance(vars(cls)[name]))

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Scalar:
        """The value at x: a real scalar, `inf` outside the domain."""

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        """argmin over x of step * fun(x) + |x - v|^2 / 2.

        With an array of steps it is the argmin of fun(x) + sum of |x_i - v_i|^2 / (2 step_i).
        """
        advice = "Use it as the smooth term f." if self.is_smooth else "Split it into terms h(Kx)."
        raise NotImplementedError(f"{type(self).__name__} has no prox. {advice}")

    @ENTRANCES["grad"]
    def grad(self, x: Vector) -> Vector:
        """The gradient at x; for complex x, the direction of steepest ascent."""
        if not self.is_smooth:
            raise NotImplementedError(
                f"{type(self).__name__} is not smooth, so it has no gradient. "
                "Use its prox, as the term g or h."
            )
        return jax.tree.map(jnp.conj, jax.grad(self.__call__)(x))

    def conjugate(self) -> "Function":
        """u -> sup over x of <u, x> - fun(x)."""
        return RULES["conjugate"](self)

    @property
    def smoothness(self) -> Constant:
        """An upper bound on the Lipschitz constant of the gradient; `inf` if there is none."""
        return math.inf

    @property
    def strong_convexity(self) -> Constant:
        """A lower bound on the modulus of strong convexity."""
        return 0.0

    @property
    def is_smooth(self) -> bool:
        """Whether `grad` exists. Like every flag here, it follows from types and shapes alone."""
        return type(self).smoothness is not Function.smoothness

    @property
    def has_prox(self) -> bool:
        """Whether `prox` exists."""
        return type(self).prox is not Function.prox

    @property
    def has_weighted_prox(self) -> bool:
        """Whether `prox` takes an array of steps."""
        return self.is_separable

    @property
    def is_separable(self) -> bool:
        """Whether this is a sum over entries, all of whose numbers broadcast against x."""
        return False

    @property
    def is_indicator(self) -> bool:
        """Whether the only values are 0 and `inf`."""
        return False

    @property
    def is_affine(self) -> bool:
        """Whether the gradient is constant."""
        if self._sums_parts:
            return self._all_parts(lambda part: part.is_affine)
        return self.is_smooth and isinstance(bound := self.smoothness, float) and bound == 0

    @property
    def is_quadratic(self) -> bool:
        """Whether the gradient is affine."""
        if self._sums_parts:
            return self._all_parts(lambda part: part.is_quadratic)
        return self.is_affine

    @property
    def constant_hessian(self) -> Operator | None:
        """The Hessian of a quadratic that is given by its matrix; else None."""
        return None

    @property
    def is_isotropic(self) -> bool:
        """Whether this is a multiple of the squared norm plus a linear function."""
        return False

    @property
    def has_constraint(self) -> bool:
        """Whether this is, or is made with, an indicator."""
        return self.is_indicator or not self._all_parts(lambda part: not part.has_constraint)

    @property
    def is_bounded_below(self) -> bool:
        """False if this may hold a linear part. Losses, norms and indicators hold none."""
        return self._all_parts(lambda part: part.is_bounded_below)

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        """Pairs (phi, L) with fun(x) = sum of phi(Lx), in which no phi hides a matrix or a sum."""
        return ((self, Identity()),)

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        """The function of a real x as a sum of linear-quadratic pieces; None if it is not one.

        A piece (lower, upper, center, curvature) stands for the sum over the entries of

            max over lower <= u <= upper of  u (x - center) - curvature u^2 / 2.
        """
        return None

    def finite_part(self, x: Vector) -> Scalar:
        """The value at x, leaving out terms that are indicators."""
        return (
            jnp.zeros((), jnp.real(jax.tree.leaves(x)[0]).dtype) if self.is_indicator else self(x)
        )

    def domain(self) -> Like | None:
        """The shape of x that the function's numbers suggest, if any."""
        return None

    def factorized(self) -> Self:
        """An equal function whose prox is cheaper to repeat; solvers ask once, before the loop."""
        return self._map_parts(lambda inner: inner.factorized(), lambda numbers: numbers)

    def splits_by_rows(self, like: Like) -> bool:
        """Whether this is a sum over the leading axis of an x shaped `like`.

        If so, `rows` gives its terms, and `prox` takes one step per row, shaped (n, 1, ..., 1).
        """
        return self.is_separable and has_plain_rows(self, like)

    def rows(self, indices: Indices, like: Like) -> "Function":
        """The terms at these indices of the leading axis, as a function of x[indices]."""
        shape = jax.tree.leaves(like)[0].shape

        def restrict(numbers: Any) -> Any:
            varies = jnp.ndim(numbers) == len(shape) and len(numbers) == shape[0]
            return take_rows(numbers, indices) if varies else numbers

        return self._map_parts(lambda inner: inner.rows(indices, like), restrict)

    def restricted(self, indices: Indices, like: Like) -> "Function | None":
        """The function of x[indices], where the rest of each group that they cut is 0.

        None unless it is a sum over the rows of x, or a sum of norms over groups of them.
        """
        return self.rows(indices, like) if self.splits_by_rows(like) else None

    def pooled(self, sizes: Array) -> Array:
        """One size for each row of x, made equal within those groups."""
        return sizes

    def _all_parts(self, test: Callable[["Function"], bool]) -> bool:
        """Whether each inner function passes the test."""
        nodes = jax.tree.leaves(self, lambda node: isinstance(node, Function) and node is not self)
        return all(test(node) for node in nodes if isinstance(node, Function))

    def _map_parts(self, on_function: Callable[..., Any], on_numbers: Callable[..., Any]) -> Self:
        """A copy with each inner function, and each array outside of those, replaced."""

        def is_inner(part: Any) -> bool:
            return isinstance(part, Function) and part is not self

        def replace(part: Any) -> Any:
            return on_function(part) if is_inner(part) else on_numbers(part)

        return jax.tree.map(replace, self, is_leaf=is_inner)

    def __mul__(self, factor: ArrayLike) -> "Function":
        return RULES["multiple"](self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "Function") -> "Function":
        return RULES["sum"](self, other) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented


def has_plain_rows(numbers: Any, like: Like) -> bool:
    """Whether x has a leading axis, and shapes alone tell which numbers vary along it."""
    ranks = {leaf.ndim for leaf in jax.tree.leaves(like)}
    has_arrays = any(jnp.ndim(leaf) for leaf in jax.tree.leaves(numbers))
    return leading_length(like) is not None and (len(ranks) == 1 or not has_arrays)


def require_function(name: str, value: Any) -> Function:
    """The value, which must be a function of this library."""
    if not isinstance(value, Function):
        raise TypeError(f"{name} must be a Function, such as L1Norm(), got {shown(value)}")
    return value


def full_pieces(function: Function, like: Like) -> tuple[Piece, ...] | None:
    """The function's pieces, with four numbers for every entry of x."""
    if (pieces := function.as_pieces(like)) is None:
        return None

    def full(numbers: Numbers) -> Vector:
        return jax.tree.map(
            lambda own, leaf: jnp.broadcast_to(jnp.asarray(own, leaf.dtype), leaf.shape),
            tree.spread(numbers, like),
            like,
        )

    return tuple((full(a), full(b), full(c), full(d)) for a, b, c, d in pieces)
