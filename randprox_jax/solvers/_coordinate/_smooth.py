"""The terms of f, as sources of single partial derivatives."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.dtypes import precision
from ..._core.shapes import Space
from ..._core.types import Indices, Like, Scalar
from ...functions import (
    Composed,
    Function,
    LeastSquares,
    Linear,
    Quadratic,
    Scaled,
    SquaredNorm,
    Sum,
    Zero,
)
from ._columns import Columns, Entry, Pick
from ._flat import Flat, ravel, read, unravel
from ._pieces import Separable, as_separable, parts, parts_with_rows, unscaled
from ._rows import Rows


class Move(NamedTuple):
    """One coordinate's change."""

    pick: Pick
    old: Scalar
    new: Scalar

    @property
    def size(self) -> Scalar:
        return self.new - self.old


class Curvatures(NamedTuple):
    """Diagonal bounds on the Hessian: beta_i for a move of x_i alone, and one for any move."""

    alone: Flat
    together: Flat


class Term(eqx.Module):
    """A summand of f, with whatever it caches about x."""

    @abc.abstractmethod
    def slope(self, x: Flat, cache: Any, pick: Pick | None) -> Array:
        """One partial derivative, or all of them if `pick` is None, from a `prepared` cache."""

    @abc.abstractmethod
    def curvatures(self) -> Curvatures:
        """The constants that limit the steps."""

    def block_curvature(self, labels: Indices) -> Callable[[Flat], Flat]:
        """The product with a bound on the Hessian, cut down to the blocks that share a label."""
        diagonal = self.curvatures().alone
        return lambda x: diagonal * x

    def cache(self, x: Flat) -> Any:
        """What the state keeps beside x."""
        return None

    def prepared(self, x: Flat, cache: Any) -> Any:
        """What all derivatives of one step share."""
        return cache

    def moved(self, cache: Any, move: Move) -> Any:
        """The cache after a move."""
        return cache


class LocalTerm(Term):
    """A term whose work on a coordinate is that of one column."""

    @abc.abstractmethod
    def probe(self, weights: Flat) -> Any:
        """What `shift` needs to know of the weights."""

    @abc.abstractmethod
    def shift(self, probe: Any, cache: Any, move: Move) -> Scalar:
        """How much a move changed <weights, gradient>, given the cache after it."""


class EntrywiseTerm(LocalTerm):
    """The sum of F_i(x_i) over some of n entries."""

    piece: Separable
    space: Space = eqx.field(static=True)

    def _derivative(self, index: Array, x: Array) -> Array:
        if len(self.piece.span) == tree.size(self.space.like):
            return self.piece.at(index).grad(x)
        own, inside = self.piece.locate(index)
        return jnp.where(inside, self.piece.at(own).grad(x), 0)

    def slope(self, x: Flat, cache: None, pick: Pick | None) -> Array:
        index = jnp.arange(len(x)) if pick is None else pick.column
        return self._derivative(index, read(x, index))

    def curvatures(self) -> Curvatures:
        like, span = self.space.like, self.piece.span
        own = self.piece.curvatures(precision(like))
        return Curvatures(*[jnp.pad(own, (span.start, tree.size(like) - span.stop))] * 2)

    def probe(self, weights: Flat) -> Flat:
        return weights

    def shift(self, probe: Flat, cache: None, move: Move) -> Scalar:
        i = move.pick.column
        return read(probe, i) * (self._derivative(i, move.new) - self._derivative(i, move.old))


class ComposedTerm(LocalTerm):
    """The sum of F_r((Ax)_r) over the rows of A. It caches Ax."""

    piece: Separable
    matrix: Columns

    def cache(self, x: Flat) -> Flat:
        return self.matrix.times(x)

    def slope(self, x: Flat, cache: Flat, pick: Pick | None) -> Array:
        return self.matrix.total(
            pick, lambda e: e.value * self.piece.at(e.row).grad(read(cache, e.row))
        )

    def moved(self, cache: Flat, move: Move) -> Flat:
        return self.matrix.fold(move.pick, lambda y, e: e.add(y, e.row, e.value * move.size), cache)

    def curvatures(self) -> Curvatures:
        A = self.matrix
        own = self.piece.curvatures(A.values.dtype)
        reach = own * A.row_sums(jnp.abs(A.values))
        return Curvatures(
            A.total(None, lambda e: read(own, e.row) * e.value**2),
            A.total(None, lambda e: read(reach, e.row) * jnp.abs(e.value)),
        )

    def block_curvature(self, labels: Indices) -> Callable[[Flat], Flat]:
        A = self.matrix
        own = self.piece.curvatures(A.values.dtype)
        return A.block_gram(A.leaders(labels), A.map(lambda e: read(own, e.row)))

    def probe(self, weights: Flat) -> Flat:
        return self.matrix.times(weights)

    def shift(self, probe: Flat, cache: Flat, move: Move) -> Scalar:
        def term(e: Entry) -> Array:
            F, y = self.piece.at(e.row), read(cache, e.row)
            return read(probe, e.row) * (F.grad(y) - F.grad(y - e.value * move.size))

        return self.matrix.total(move.pick, term)


class QuadraticTerm(LocalTerm):
    """<x, Px> / 2. P is symmetric, so its column is also the row that gives a derivative."""

    matrix: Columns

    def slope(self, x: Flat, cache: None, pick: Pick | None) -> Array:
        return self.matrix.total(pick, lambda e: e.value * read(x, e.row))

    def curvatures(self) -> Curvatures:
        together = self.matrix.column_sums(jnp.abs(self.matrix.values))
        rows = jnp.arange(len(together))
        diagonal = self.matrix.total(None, lambda e: e.value * (read(rows, e.row) == e.column))
        return Curvatures(diagonal, together)

    def block_curvature(self, labels: Indices) -> Callable[[Flat], Flat]:
        def within_block(x: Flat, e: Entry) -> Array:
            return e.value * read(x, e.row) * (read(labels, e.row) == read(labels, e.column))

        return lambda x: self.matrix.total(None, lambda e: within_block(x, e))

    def probe(self, weights: Flat) -> Flat:
        return self.matrix.times(weights)

    def shift(self, probe: Flat, cache: None, move: Move) -> Scalar:
        return read(probe, move.pick.column) * move.size


class EntireTerm(Term):
    """Any other smooth function: one derivative costs the gradient, and beta_i is the global L."""

    function: Function
    space: Space = eqx.field(static=True)

    def prepared(self, x: Flat, cache: None) -> Flat:
        like = self.space.like
        return ravel(self.function.grad(unravel(x, like)), like)

    def slope(self, x: Flat, cache: Flat, pick: Pick | None) -> Array:
        return cache if pick is None else read(cache, pick.column)

    def curvatures(self) -> Curvatures:
        like = self.space.like
        smoothness = jnp.full(tree.size(like), self.function.smoothness, precision(like))
        return Curvatures(smoothness, smoothness)


def smooth_terms(f: Function, like: Like) -> Iterator[Term]:
    """f as a sum of terms."""
    inner, factor = unscaled(f)

    def scaled(function: Function) -> Function:
        return function if inner is f else Scaled(function, factor)

    if isinstance(inner, Sum):
        for summand in inner.functions:
            yield from smooth_terms(scaled(summand), like)
    elif isinstance(inner, LeastSquares):
        yield from smooth_terms(scaled(Composed(SquaredNorm(1, inner.b), inner.operator)), like)
    elif isinstance(inner, Quadratic) and inner.operator.has_entries:
        P = inner.operator if inner is f else factor * inner.operator
        yield QuadraticTerm(Rows(P, like, range(tree.size(like))).columns())
        yield from smooth_terms(scaled(Linear(inner.q)), like)
    elif isinstance(inner, Composed) and inner.operator.has_entries:
        found = list(parts_with_rows(scaled(inner.function), inner.operator, like))
        pieces = [as_separable(*part[:3]) for part in found]
        if not all(pieces):
            yield EntireTerm(f, Space.of(like))
            return
        for piece, (*_, rows) in zip(filter(None, pieces), found, strict=True):
            yield ComposedTerm(piece, rows.columns())
    elif not isinstance(inner, Zero):
        pieces = [as_separable(*part) for part in parts(f, like)]
        if all(pieces):
            yield from (EntrywiseTerm(piece, Space.of(like)) for piece in filter(None, pieces))
        else:
            yield EntireTerm(f, Space.of(like))
