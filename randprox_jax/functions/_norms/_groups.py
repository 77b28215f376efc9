"""Sums of 2-norms over groups of entries, and the balls that are their conjugates."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, nonnegative, require_scalar
from ..._core.dtypes import as_inexact
from ..._core.shapes import leading_length
from ..._core.types import Flag, Indices, Like, Scalar, Step, Vector
from ..._core.xla.tables import take_rows
from .._base import Function
from .._calculus._sublinear import Sublinear, rounding
from .._numerics._partitions import Axes, Listed, Partition, Whole
from .._numerics._scalar import indicator
from .._sets._group_proxes import groups_within, project_groups, shrink_groups
from ._l1 import L1Norm, LInfBall, soft_threshold

Groups = Iterable[Sequence[int]]


class Grouped(Function):
    """A sum over the groups of a partition, with one number for each."""

    partition: eqx.AbstractVar[Partition]

    @property
    def _field(self) -> str:
        return "radius" if self.is_indicator else "weight"

    def requirements(self) -> Iterator[Requirement]:
        name, numbers = f"{type(self).__name__}: {self._field}", getattr(self, self._field)
        if isinstance(self.partition, Whole):
            require_scalar(name, numbers)
        if not eqx.is_array(numbers):
            raise ValueError(f"{name} must be a scalar or one array, got {type(numbers).__name__}")
        if isinstance(self.partition, Listed):
            self.partition.require_fit(name, numbers)
        return nonnegative(name, numbers)

    def per_group(self, x: Vector) -> Array:
        """The weight or radius of each group of x."""
        name = f"{type(self).__name__}: {self._field}"
        return self.partition.arrange(name, getattr(self, self._field), x)

    @property
    def has_weighted_prox(self) -> bool:
        return True

    def splits_by_rows(self, like: Like) -> bool:
        if not isinstance(self.partition, Axes) or leading_length(like) is None:
            return False
        return 0 not in self.partition.within_leaves(like)

    def rows(self, indices: Indices, like: Like) -> Function:
        assert isinstance(self.partition, Axes)
        numbers, shape = getattr(self, self._field), self.partition.shape(like)
        if numbers.ndim < len(shape) or len(numbers) != shape[0]:
            return self
        return eqx.tree_at(lambda f: getattr(f, self._field), self, take_rows(numbers, indices))


class SumOfNorms(Grouped):
    """sum over groups of weight_g |x_g|."""

    def __call__(self, x: Vector) -> Scalar:
        return jnp.sum(self.per_group(x) * self.partition.norms(x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return shrink_groups(self.partition, v, self.per_group(v), step)


class ProductOfBalls(Grouped):
    """The indicator of |x_g| <= radius_g for every group."""

    def __call__(self, x: Vector) -> Scalar:
        return indicator(groups_within(self.partition, x, self.per_group(x)))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return project_groups(self.partition, v, self.per_group(v), step)

    @property
    def is_indicator(self) -> bool:
        return True


class L2Norm(SumOfNorms):
    """weight |x|, the 2-norm of all entries together."""

    weight: Array
    partition: Whole = eqx.field(repr=False)

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight, self.partition = as_inexact(weight), Whole()

    def conjugate(self) -> Function:
        return L2Ball(self.weight)


class L2Ball(ProductOfBalls):
    """The indicator of |x| <= radius, in the 2-norm of all entries together."""

    radius: Array
    partition: Whole = eqx.field(repr=False)

    def __init__(self, radius: ArrayLike = 1.0):
        self.radius, self.partition = as_inexact(radius), Whole()

    def conjugate(self) -> Function:
        return L2Norm(self.radius)


class L21Norm(SumOfNorms):
    """sum over j of weight_j |x[:, j]|, the 2-norms along an axis or a tuple of axes.

    The leaves of a tuple count as stacked along axis 0, so `L21Norm()` of a `Gradient` is the
    isotropic total variation. The weight broadcasts against the array of norms.
    """

    weight: Array
    partition: Axes

    def __init__(self, weight: ArrayLike = 1.0, axis: int | Sequence[int] = 0):
        self.weight, self.partition = as_inexact(weight), Axes("L21Norm", axis)

    def conjugate(self) -> Function:
        return L2InfBall(self.weight, self.partition.axes)


class L2InfBall(ProductOfBalls):
    """The indicator of |x[:, j]| <= radius_j for every j, with the 2-norms of `L21Norm`."""

    radius: Array
    partition: Axes

    def __init__(self, radius: ArrayLike = 1.0, axis: int | Sequence[int] = 0):
        self.radius, self.partition = as_inexact(radius), Axes("L2InfBall", axis)

    def conjugate(self) -> Function:
        return L21Norm(self.radius, self.partition.axes)


def _listed(name: str, groups: Any) -> Listed:
    return groups if isinstance(groups, Listed) else Listed(name, groups)


class GroupNorm(SumOfNorms):
    """sum over g of weight_g |x[groups[g]]|, the 2-norms over disjoint lists of indices.

    Groups may differ in size. Entries in no group are free.
    """

    partition: Listed
    weight: Array

    def __init__(self, groups: Groups | Listed, weight: ArrayLike = 1.0):
        self.partition, self.weight = _listed("GroupNorm", groups), as_inexact(weight)

    def conjugate(self) -> Function:
        return GroupBall(self.partition, self.weight)

    def restricted(self, indices: Indices, like: Like) -> Function:
        x = tree.zeros(like)
        partition, groups = self.partition.restricted(indices, x)
        return GroupNorm(partition, self.per_group(x)[groups])

    def pooled(self, sizes: Array) -> Array:
        means = self.partition.sums(sizes) / self.partition.sums(jnp.ones_like(sizes))
        # Entries in no group keep their own.
        is_group = jnp.arange(len(means)) < self.partition.count
        return self.partition.where(is_group, self.partition.spread(means, sizes), sizes)


class GroupBall(ProductOfBalls):
    """The indicator of |x[groups[g]]| <= radius_g for every g, and x_i = 0 for i in no group.

    This is the conjugate of `GroupNorm`.
    """

    partition: Listed
    radius: Array

    def __init__(self, groups: Groups | Listed, radius: ArrayLike = 1.0):
        self.partition, self.radius = _listed("GroupBall", groups), as_inexact(radius)

    def conjugate(self) -> Function:
        return GroupNorm(self.partition, self.radius)


class SparseGroupNorm(Sublinear):
    """sum over g of weight_g |x[groups[g]]| + sum over i of sparsity_i |x_i|.

    The sparse group lasso of Simon, Friedman, Hastie and Tibshirani (2013).
    """

    group_norm: GroupNorm
    sparsity: Array

    def __init__(self, groups: Groups, weight: ArrayLike = 1.0, sparsity: ArrayLike = 1.0):
        self.group_norm = GroupNorm(_listed("SparseGroupNorm", groups), weight)
        self.sparsity = as_inexact(sparsity)

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("SparseGroupNorm: sparsity", self.sparsity)

    def __call__(self, x: Vector) -> Scalar:
        return self.group_norm(x) + L1Norm(self.sparsity)(x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self.group_norm.prox(L1Norm(self.sparsity).prox(v, step), step)

    def restricted(self, indices: Indices, like: Like) -> Function:
        parts = (own.restricted(indices, like) for own in (self.group_norm, L1Norm(self.sparsity)))
        groups, entries = parts
        assert isinstance(entries, L1Norm)
        return eqx.tree_at(lambda f: (f.group_norm, f.sparsity), self, (groups, entries.weight))

    def pooled(self, sizes: Array) -> Array:
        return self.group_norm.pooled(sizes)

    def dual_contains(self, u: Vector) -> Flag:
        excess = soft_threshold(u, self.sparsity + rounding(u, 1) * jnp.abs(u))
        return self.group_norm.conjugate()(excess) == 0

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        excess = self.group_norm.conjugate().prox(L1Norm(self.sparsity).prox(v), step)
        return tree.add(LInfBall(self.sparsity).prox(v), excess)

    @property
    def has_weighted_prox(self) -> bool:
        return True
