"""The data of a linear model: its matrix, its intercept and the weights of its samples."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import functions as fn, operators as op
from .._core.checks import nonnegative
from .._core.concrete import staying_concrete
from .._core.dtypes import as_inexact
from .._core.shapes import broadcasts_to, describe
from .._core.types import Numbers
from ..operators import Dense, Entries, Sparse, array_module, with_trailing_axes
from ._arguments import Matrix, columns, is_left_out


@dataclasses.dataclass(frozen=True)
class Design:
    """The predictions Aw + c as one operator on x, which is w followed by any intercept c.

    Attributes:
        K: x -> Aw + c.
        weight: of each sample, or None if all count alike.
        outputs: the further axes of x and of the predictions, for several targets or classes.
    """

    K: op.Operator
    intercept: bool
    weight: Array | None
    outputs: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, A: Matrix, targets: Numbers, intercept: bool, sample_weight: Numbers | None
    ) -> "Design":
        K = op.as_operator(A)
        if not intercept and sample_weight is None:
            return cls(K, False, None)
        like = K.domain()
        image = None if like is None else K.image(like)
        sides = (like, image) if intercept else (image,)
        if image is None or any(getattr(side, "ndim", None) != 1 for side in sides):
            raise ValueError(
                "With an intercept or sample weights, A must map vectors to vectors, got one "
                f"from shape {describe(like)} to {describe(image)}. `Reshape` flattens them."
            )
        weight = None if sample_weight is None else _sample_weight(sample_weight, len(image))
        K = _with_ones(K, len(image)) if intercept else K
        return cls(K, intercept, weight, jnp.shape(as_inexact(targets))[1:])

    @property
    def width(self) -> int:
        """The length of w."""
        return columns(self.K) - self.intercept

    @property
    def loss_weight(self) -> Numbers:
        """The weights, ready to broadcast against the predictions."""
        if self.weight is None:
            return 1.0
        return with_trailing_axes(self.weight, 1 + len(self.outputs))

    def least_squares(self, b: Numbers) -> fn.Function:
        """sum of weight_i |Aw + c - b|_i^2 / 2."""
        if self.weight is None:
            return fn.LeastSquares(self.K, b)
        return fn.Composed(fn.SquaredNorm(self.loss_weight, b), self.K)

    def scaled(self, b: Numbers, power: float) -> tuple[op.Operator, Numbers]:
        """K and b, with each sample multiplied by this power of its weight."""
        if self.weight is None:
            return self.K, b
        K, factors = self.K, self.weight**power
        b = self.loss_weight**power * as_inexact(b)
        if isinstance(K, Dense):
            return Dense(factors[:, None] * K.matrix), b
        if isinstance(K, Sparse):
            values = K.values * factors.at[K.row_indices].get(mode="fill", fill_value=0)
            return K.with_values(values), b
        return op.Diagonal(self.loss_weight**power) @ K, b

    def penalty(self, name: str, weight: Numbers, length: int | None = None) -> Numbers:
        """A weight for each entry of w, or for `length` others, and then 0 for an intercept."""
        if not self.intercept or is_left_out(weight):
            return weight
        weight, length = as_inexact(weight), self.width if length is None else length
        shape = (length, *self.outputs)
        if not broadcasts_to(jnp.shape(weight), shape):
            raise ValueError(
                f"{name} must be one number or {shape if self.outputs else length}, "
                f"got shape {jnp.shape(weight)}"
            )
        with staying_concrete():
            return jnp.pad(jnp.broadcast_to(weight, shape), [(0, 1)] + [(0, 0)] * len(self.outputs))

    def l1(self, weight: Numbers) -> fn.Function | None:
        """weight |w|_1, or None if it is left out."""
        return None if is_left_out(weight) else fn.L1Norm(self.penalty("l1", weight))

    def l2(self, weight: Numbers) -> fn.Function | None:
        """weight |w|^2 / 2, or None if it is left out."""
        return None if is_left_out(weight) else fn.SquaredNorm(self.penalty("l2", weight))

    def on_w(self, L: Matrix) -> Matrix:
        """x -> Lw."""
        if not self.intercept:
            return L
        return op.as_operator(L) @ op.Select(np.arange(self.width), self.width + 1)

    def require_within_w(self, groups: Sequence[Sequence[int]]) -> None:
        """Raise if a group would take the intercept for an entry of w."""
        if self.intercept and (last := max(max(own, default=0) for own in groups)) >= self.width:
            raise ValueError(f"groups must index the {self.width} columns of A, got index {last}")


def _sample_weight(value: Numbers, count: int) -> Array:
    weight = as_inexact(value)
    if jnp.shape(weight) not in ((), (count,)):
        raise ValueError(
            f"sample_weight must be one number or {count}, got shape {jnp.shape(weight)}"
        )
    with staying_concrete():
        (requirement,) = nonnegative("sample_weight", weight)
        requirement.enforce()
        # A traced weight cannot raise, and as a factor of its row a negative one would pass.
        return jnp.broadcast_to(jnp.where(requirement.holds, weight, jnp.nan), count)


def _with_ones(A: op.Operator, height: int) -> op.Operator:
    """The matrix with a last column of ones, as dense or as sparse as it was."""
    if isinstance(A, Dense):
        return Dense(jnp.pad(A.matrix, ((0, 0), (0, 1)), constant_values=1))
    width = columns(A)
    if not A.has_entries:
        places = np.arange(width), np.full(height, width)
        w, c = (op.Select(own, width + 1) for own in places)
        return A @ w + c
    A = A.as_sparse(A.domain())
    xp = array_module(A.row_indices, A.column_indices)
    entries = Entries.of(
        jnp.pad(A.values, (0, height), constant_values=1),
        xp.concatenate([xp.asarray(A.row_indices), xp.arange(height)]),
        xp.concatenate([xp.asarray(A.column_indices), xp.full(height, width)]),
    )
    return Sparse.from_entries(entries, (height, width + 1))
