"""Functions that are a sum over entries."""

import abc
import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.dtypes import is_complex
from ..._core.shapes import like_of
from ..._core.types import Like, Scalar, Step, Vector
from .._base import Function, Piece
from .._entrance import fitted


class Entrywise(Function):
    """x -> sum over i of phi_i(x_i).

    Each field is a scalar, an array that broadcasts against x, or a pytree shaped like x. A
    subclass is written for one array, and sees the fields that belong to that array.
    """

    takes_complex: ClassVar[bool] = True

    @abc.abstractmethod
    def entry_values(self, x: Array) -> Array:
        """phi_i(x_i), entry by entry."""

    @abc.abstractmethod
    def entry_prox(self, v: Array, step: Array) -> Array:
        """The prox of each phi_i, with steps that broadcast against v."""

    def entry_pieces(self) -> tuple[Piece, ...] | None:
        """The pieces of phi_i, if it has any."""
        return None

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        if is_complex((self, like)) or type(self).entry_pieces is Entrywise.entry_pieces:
            return None

        def table(part: Entrywise, leaf: Array) -> Array:
            rows = [jnp.broadcast_arrays(leaf, *piece)[1:] for piece in part.entry_pieces() or ()]
            return jnp.asarray(rows, leaf.dtype)

        tables = self.map_leaves(table, tree.zeros(like))
        return tuple(
            tuple(jax.tree.map(itemgetter((row, column)), tables) for column in range(4))
            for row in range(len(jax.tree.leaves(tables)[0]))
        )

    def __call__(self, x: Vector) -> Scalar:
        return tree.total(self.map_leaves(type(self).entry_values, x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self.map_leaves(type(self).entry_prox, v, tree.spread(step, v))

    @property
    def is_separable(self) -> bool:
        return True

    def domain(self) -> Like | None:
        shaped = [n for n in self._numbers().values() if all(map(jnp.ndim, jax.tree.leaves(n)))]
        return like_of(max(shaped, key=tree.size)) if shaped else None

    def map_leaves(self, method: Callable[..., Array], x: Vector, *rest: Vector) -> Vector:
        """method(part, leaf of x, leaves of rest), where `part` holds that leaf's numbers."""
        name = type(self).__name__
        if not self.takes_complex and is_complex(x):
            raise ValueError(f"{name} is defined for real input only, got complex numbers")
        numbers = {key: fitted(f"{name}: {key}", n, x) for key, n in self._numbers().items()}

        def apply(leaf: Array, *others: Array) -> Array:
            own, extra = others[: len(numbers)], others[len(numbers) :]
            return method(self._with(dict(zip(numbers, own, strict=True))), leaf, *extra)

        return jax.tree.map(apply, x, *numbers.values(), *rest)

    def _numbers(self) -> dict[str, Any]:
        names = (f.name for f in dataclasses.fields(self) if not f.metadata.get("static"))
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _with(self, numbers: dict[str, Array]) -> Self:
        if all(value is getattr(self, name) for name, value in numbers.items()):
            return self
        return eqx.tree_at(
            lambda f: [getattr(f, name) for name in numbers], self, [*numbers.values()]
        )
