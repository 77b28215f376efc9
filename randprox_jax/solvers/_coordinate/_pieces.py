"""Functions cut into pieces, each of which knows how little it takes to get one entry of a prox."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core import tree
from ..._core.numerics import safe_divide, safe_sqrt
from ..._core.shapes import Space
from ..._core.types import Flag, Index, Like
from ...functions import Function, Grouped, Listed, Scaled, SeparableSum, Stacked, Whole
from ...operators import Operator, Stack
from ._flat import Flat, ravel, read, unravel
from ._rows import Rows


class Piece(eqx.Module):
    """A function of the entries `span` of a raveled vector. Its methods see those alone."""

    span: eqx.AbstractVar[range]

    @abc.abstractmethod
    def prox(self, v: Flat, steps: Flat) -> Flat:
        """The whole weighted prox."""

    def pooled(self, values: Flat, reduce: Callable[..., Array]) -> Flat:
        """At each entry, a segment reduction of the values over all that must share its step."""
        return values

    def part(self, whole: Flat) -> Flat:
        """This piece's entries of the whole vector."""
        return whole[self.span.start : self.span.stop]

    def locate(self, index: Index) -> tuple[Index, Flag]:
        """An index of the whole vector as one of this piece, and whether it lies in there."""
        own = index - self.span.start
        return jnp.clip(own, 0, len(self.span) - 1), (own >= 0) & (own < len(self.span))


class Separable(Piece):
    """A sum over entries. The function's numbers are scalars, or flat with one for each entry."""

    function: Function
    span: range = eqx.field(static=True)

    def at(self, index: Array | None) -> Function:
        """The terms at these entries."""
        return jax.tree.map(lambda a: read(a, index) if jnp.ndim(a) else a, self.function)

    def prox(self, v: Flat, steps: Flat) -> Flat:
        return self.function.prox(v, steps)

    def curvatures(self, dtype: Any) -> Flat:
        """The smoothness of each term."""
        indices = jnp.arange(len(self.span))
        return jax.vmap(lambda i: jnp.asarray(self.at(i).smoothness, dtype))(indices)


class Groups(Piece):
    """The sum of radius_g |x_g|, or the indicator of every |x_g| <= radius_g.

    With one step in each group, an entry of the prox needs only its group's sum of squares.
    """

    labels: Int[Array, " entries"]
    radii: Float[Array, " groups"]
    is_ball: bool = eqx.field(static=True)
    span: range = eqx.field(static=True)

    def squares(self, v: Flat) -> Float[Array, " groups"]:
        """The squared norm of each group."""
        return jax.ops.segment_sum(v * v, self.labels, len(self.radii))

    def entry_prox(self, label: Array, v: Array, step: Array, square: Array) -> Array:
        """The prox at entries v of groups that have these labels and squared norms."""
        # A running sum can round to less than one of its terms.
        length = safe_sqrt(jnp.where(square < v * v, v * v, square))
        radius = read(self.radii, label) * (1 if self.is_ball else step)
        projected = jnp.where(length < radius, v, v * safe_divide(radius, length))
        return projected if self.is_ball else v - projected

    def prox(self, v: Flat, steps: Flat) -> Flat:
        return self.entry_prox(self.labels, v, steps, self.squares(v)[self.labels])

    def pooled(self, values: Flat, reduce: Callable[..., Array]) -> Flat:
        return reduce(values, self.labels, len(self.radii))[self.labels]


class Entire(Piece):
    """Any other function: one entry of its prox costs all of them."""

    function: Function
    space: Space = eqx.field(static=True)
    span: range = eqx.field(static=True)

    def prox(self, v: Flat, steps: Flat) -> Flat:
        like = self.space.like
        step = unravel(steps, like) if self.function.has_weighted_prox else steps[0]
        return ravel(self.function.prox(unravel(v, like), step), like)

    def pooled(self, values: Flat, reduce: Callable[..., Array]) -> Flat:
        if self.function.has_weighted_prox:
            return values
        return jnp.broadcast_to(reduce(values, jnp.zeros(len(values), int), 1), values.shape)


def parts(function: Function, like: Like, start: int = 0) -> Iterator[tuple[Function, Like, range]]:
    """The summands of a `SeparableSum`, each with its argument's shape and raveled entries."""
    inner, factor = unscaled(function)
    if not isinstance(inner, SeparableSum):
        yield function, like, range(start, start + tree.size(like))
        return
    summands = jax.tree.leaves(inner.functions, _is_function)
    structure: Any = jax.tree.structure(inner.functions, _is_function)
    for summand, own in zip(summands, structure.flatten_up_to(like), strict=True):
        yield from parts(summand if inner is function else Scaled(summand, factor), own, start)
        start += tree.size(own)


def parts_with_rows(
    function: Function, operator: Operator, like: Like, start: int = 0
) -> Iterator[tuple[Function, Like, range, Rows]]:
    """The `parts` of fun(Kx), each with the rows of K that feed it."""
    summands = function.functions if isinstance(function, SeparableSum) else None
    if not (isinstance(summands, tuple) and isinstance(operator, Stack)):
        for part, own, span in parts(function, operator.image(like)):
            shifted = range(start + span.start, start + span.stop)
            yield part, own, shifted, Rows(operator, like, span)
        return
    # Taken apart, a dense term of K stays dense.
    for summand, term in zip(summands, operator.operators, strict=True):
        yield from parts_with_rows(summand, term, like, start)
        start += tree.size(term.image(like))


def unscaled(function: Function) -> tuple[Function, Any]:
    """A multiple of a function as that function and the factor."""
    if not isinstance(function, Scaled):
        return function, 1.0
    inner, factor = unscaled(function.function)
    return inner, factor * function.factor


def as_separable(function: Function, like: Like, span: range) -> Separable | None:
    """The function as a sum over raveled entries, if it is one."""
    nested = jax.tree.leaves(function, lambda node: isinstance(node, SeparableSum | Stacked))
    if not function.is_separable or any(map(_is_function, nested)):
        return None
    return Separable(function=_with_flat_numbers(function, like), span=span)


def as_piece(function: Function, like: Like, span: range, *, conjugate: bool) -> Piece:
    """The cheapest piece for the function, or for its conjugate."""
    inner, factor = unscaled(function)
    # The 2-norm of all of x needs every column anyway, and its weighted prox allows longer steps.
    if isinstance(inner, Grouped) and (conjugate or not isinstance(inner.partition, Whole)):
        labels, radii = _labels_and_radii(inner, like)
        radii = radii if inner.is_indicator else factor * radii
        return Groups(
            labels=labels, radii=radii, is_ball=inner.is_indicator != conjugate, span=span
        )
    function = (function.conjugate() if conjugate else function).factorized()
    separable = as_separable(function, like, span)
    return separable or Entire(function=function, space=Space.of(like), span=span)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _with_flat_numbers(function: Function, like: Like) -> Function:
    def flatten(field: Any) -> Any:
        leaves = jax.tree.leaves(field, _is_function)
        if any(map(_is_function, leaves)):
            return jax.tree.map(lambda f: _with_flat_numbers(f, like), field, is_leaf=_is_function)
        is_scalar = eqx.is_array_like(field) and jnp.ndim(field) == 0
        return field if is_scalar or not all(map(eqx.is_array, leaves)) else ravel(field, like)

    names = [f.name for f in dataclasses.fields(function) if not f.metadata.get("static")]
    names = [name for name in names if jax.tree.leaves(getattr(function, name))]
    return eqx.tree_at(lambda f: [getattr(f, name) for name in names], function, replace_fn=flatten)


def _labels_and_radii(function: Grouped, like: Like) -> tuple[Array, Array]:
    x, partition = tree.zeros(like), function.partition
    shape = jax.eval_shape(lambda: partition.sums(x)).shape
    numbering = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
    labels = ravel(partition.spread(numbering, x), like)
    radii = jnp.broadcast_to(function.per_group(x), shape).ravel()
    if not isinstance(partition, Listed):
        return labels, radii
    # Entries in no group have nothing to do with each other.
    alone = partition.count + jnp.arange(len(labels), dtype=jnp.int32)
    return jnp.where(labels == partition.count, alone, labels), jnp.pad(radii, (0, len(labels)))
