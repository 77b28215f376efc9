"""Operators that only copy entries."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import tree
from .._core.checks import require_count
from .._core.dtypes import precision, with_precision
from .._core.shapes import Space, describe, leading_length
from .._core.types import Constant, Indices, Like, Vector
from .._core.xla.tables import put_rows, take_rows
from ._base import RULES, Kind, Operator
from ._linalg._entries import Entries, Widths, copied, positions
from ._linalg._spectrum import Spectrum
from ._shapes import require_shapes


class Identity(Operator):
    """x -> x, on any space."""

    def __call__(self, x: Vector) -> Vector:
        return x

    def adjoint(self, u: Vector) -> Vector:
        return u

    def domain(self, output: Like | None = None) -> Like | None:
        return output

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(1.0, 1.0, 1.0, 1.0)

    @property
    def frame_bound(self) -> Constant:
        return 1.0

    @property
    def isometry_bound(self) -> Constant:
        return 1.0

    @property
    def diagonal(self) -> Constant:
        return 1.0

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Rows(indices, jax.tree.leaves(like)[0].shape[0])

    @property
    def widths(self) -> Widths:
        return Widths(1, 1)

    def entries(self, like: Like) -> Entries:
        return copied(positions(like))

    def replace(self, x: Vector, part: Vector) -> Vector:
        """As for `Part`, of which this is the simplest case."""
        return part

    @property
    def matrix_kind(self) -> Kind:
        return "identity"


class Rows(Operator):
    """x -> x[indices], for distinct indices along a leading axis of the given length."""

    indices: Indices
    length: int = eqx.field(static=True)

    def __call__(self, x: Vector) -> Vector:
        return take_rows(x, self.indices)

    def adjoint(self, u: Vector) -> Vector:
        return put_rows(tree.zeros(self.domain(u)), self.indices, u)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        return put_rows(x, self.indices, tree.add(take_rows(x, self.indices), u))

    def domain(self, output: Like | None = None) -> Like | None:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.length, *leaf.shape[1:]), leaf.dtype), output
        )

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(1.0, 0.0, 1.0, 1.0)


class Replicate(Operator):
    """x -> (x, ..., x): n copies, stacked along a new leading axis."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = require_count("Replicate: n", n)

    def __call__(self, x: Vector) -> Vector:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.n, *leaf.shape)), x)

    def adjoint(self, u: Vector) -> Vector:
        if leading_length(u) != self.n:
            raise ValueError(f"Replicate expected {self.n} stacked copies, got shape {describe(u)}")
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), u)

    def domain(self, output: Like | None = None) -> Like | None:
        return jax.tree.map(lambda leaf: leaf.update(shape=leaf.shape[1:]), output)

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(float(self.n), float(self.n), float(self.n == 1), float(self.n))

    @property
    def isometry_bound(self) -> Constant:
        return float(self.n)

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Replicate(len(indices))

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        return jnp.ones(self.n, precision(like))

    @property
    def widths(self) -> Widths:
        return Widths(1, self.n)

    def entries(self, like: Like) -> Entries:
        return copied(jax.tree.map(lambda at: np.tile(at.ravel(), self.n), positions(like)))


class Part(Operator):
    """x -> x[key], or x -> key(x) for a function that picks leaves of the pytree x.

    Args:
        key: an index of a tuple, a key of a dictionary, or a function like `lambda x: x.weight`.
        like: the whole of x, or its description.
    """

    space: Space = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, key: int | str | Callable[[Any], Any], like: Any):
        self.space = Space.of(like)
        labels = [object() for _ in self.space.leaves]
        labeled = self.space.structure.unflatten(labels)
        try:
            picked, self.structure = jax.tree.flatten(
                key(labeled) if callable(key) else labeled[key]
            )
            self.places = tuple(map(labels.index, picked))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"Part: key {key!r} picks no whole leaves of an x shaped {self.space}. "
                "To pick entries of an array, use `Select`."
            ) from error
        if not picked or len(set(self.places)) < len(picked):
            raise ValueError(f"Part: key must pick distinct leaves, got leaves {self.places}")

    def _pick(self, x: Any) -> Any:
        leaves = jax.tree.leaves(x)
        return self.structure.unflatten(leaves[place] for place in self.places)

    def replace(self, x: Vector, part: Vector) -> Vector:
        """x with this part exchanged."""
        new = dict(zip(self.places, jax.tree.leaves(part), strict=True))
        leaves = (new.get(place, leaf) for place, leaf in enumerate(jax.tree.leaves(x)))
        return self.space.structure.unflatten(leaves)

    def __call__(self, x: Vector) -> Vector:
        require_shapes(self, x, self.space.like)
        return self._pick(x)

    def adjoint(self, u: Vector) -> Vector:
        require_shapes(self, u, self._pick(self.space.like))
        return self.replace(with_precision(tree.zeros(self.space.like), precision(u)), u)

    def add_adjoint(self, x: Vector, u: Vector) -> Vector:
        return self.replace(x, tree.add(self._pick(x), u))

    def domain(self, output: Like | None = None) -> Like:
        return self.space.like

    def exact_spectrum(self) -> Spectrum:
        return Spectrum(1.0, float(len(self.places) == len(self.space.leaves)), 1.0, 1.0)

    @property
    def frame_bound(self) -> Constant:
        return 1.0

    @property
    def has_rows(self) -> bool:
        return leading_length(self._pick(self.space.like)) is not None

    def rows(self, indices: Indices, like: Like) -> Operator:
        return Identity().rows(indices, self._pick(like)) @ self

    @property
    def widths(self) -> Widths:
        return Widths(1, 1)

    def entries(self, like: Like) -> Entries:
        return copied(self._pick(positions(like)))


RULES["Identity"] = Identity
