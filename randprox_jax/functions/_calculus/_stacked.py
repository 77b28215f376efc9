"""Many like terms, each a function of one row of the argument."""

from collections.abc import Callable, Iterator
from operator import methodcaller
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..._core import tree
from ..._core.callables import as_pytree_callable
from ..._core.checks import Requirement, all_requirements, is_concrete
from ..._core.concrete import staying_concrete
from ..._core.devices import with_automatic_axes
from ..._core.shapes import describe, leading_length
from ..._core.types import Constant, Index, Indices, Like, Numbers, Scalar, Step, Vector
from .._base import Function, Piece, full_pieces, require_function
from .._numerics._terms import Terms
from ._rule import is_scalar

_conjugate, _factorized = methodcaller("conjugate"), methodcaller("factorized")


def _make_term(make: Callable[..., Function], row: tuple[Array, ...]) -> Function:
    return require_function("Stacked: what make returns", make(*row))


def _stack(rows: list[Any]) -> Array:
    if len(shapes := {row.shape for row in rows if eqx.is_array(row)}) > 1:
        raise ValueError(
            f"Stacked needs the data of all terms in one shape, got {sorted(shapes)[:4]}. "
            "`rp.distributed.shard_clients` pads data of different lengths, and gives their mask."
        )
    return jnp.asarray(rows)


class Stacked(Function):
    """sum over i of make(*(a[i] for a in arrays))(x[i]).

    `make` is traced on construction, for all terms at once. If it defines a Python function of its
    own, as for `Smooth`, it is kept and traced at each use. The prox takes one step per row, shaped
    (n, 1, ..., 1), even if the terms take only scalar steps.
    """

    terms: Terms

    _sums_parts = True

    def __init__(self, make: Callable[..., Function], *arrays: Numbers):
        with staying_concrete():
            arrays = tuple(_stack(a) if isinstance(a, list) else a for a in arrays)
            arrays = jax.tree.map(lambda a: with_automatic_axes(jnp.asarray(a)), arrays)
        count = leading_length(arrays)
        if not count:
            raise ValueError(
                "Stacked needs one or more arrays with the same leading length, of at least 1, "
                f"got shapes {describe(arrays)}"
            )
        self.terms = Terms.of(Partial(_make_term, as_pytree_callable(make)), arrays, count)

    @property
    def count(self) -> int:
        """The number of terms."""
        return self.terms.count

    def term(self, index: int | Index) -> Function:
        """The function of x[index]."""
        if isinstance(index, int) and not -self.count <= index < self.count:
            raise IndexError(f"Stacked has {self.count} terms, got index {index}")
        return self.terms.at(index)

    def map_terms(self, method: Callable[..., PyTree], *arrays: PyTree[Array]) -> PyTree[Array]:
        """method(term i, row i of each array), stacked over i."""
        for array in arrays:
            if leading_length(array) != self.count:
                raise ValueError(
                    f"Stacked has {self.count} terms, so its argument needs a leading axis of "
                    f"that length, got shape {describe(array)}"
                )
        return self.terms.map(method, *arrays)

    def requirements(self) -> Iterator[Requirement]:
        def of_term(term: Function) -> list[Requirement]:
            return [
                Requirement(r.holds, r.message, *jnp.broadcast_arrays(r.holds, *r.values)[1:])
                for r in all_requirements(term)
            ]

        stacked = self.terms.transform(of_term)
        yield from stacked.assemble(stacked.varying)

    def __call__(self, x: Vector) -> Scalar:
        return jnp.sum(self.map_terms(lambda term, row: term(row), x))

    def finite_part(self, x: Vector) -> Scalar:
        return jnp.sum(self.map_terms(lambda term, row: term.finite_part(row), x))

    def grad(self, x: Vector) -> Vector:
        return self.map_terms(lambda term, row: term.grad(row), x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        if is_scalar(step):
            return self.map_terms(lambda term, row: term.prox(row, step), v)
        steps = steps_by_row(step, v, self.has_weighted_prox)
        return self.map_terms(lambda term, row, own: term.prox(row, own), v, steps)

    def _with(self, terms: Terms) -> Self:
        return eqx.tree_at(lambda stacked: stacked.terms, self, terms)

    def conjugate(self) -> Function:
        return self._with(self.terms.transform(_conjugate))

    def factorized(self) -> Self:
        return self._with(self.terms.transform(_factorized))

    def splits_by_rows(self, like: Like) -> bool:
        return leading_length(like) == self.count

    def rows(self, indices: Indices, like: Like) -> Function:
        return self._with(self.terms.rows(indices))

    @property
    def smoothness(self) -> Constant:
        return tree.largest(self.terms.map(lambda term: term.smoothness))

    @property
    def strong_convexity(self) -> Constant:
        return tree.smallest(self.terms.map(lambda term: term.strong_convexity))

    @property
    def is_smooth(self) -> bool:
        return self.terms.ask(lambda term: term.is_smooth)

    @property
    def has_prox(self) -> bool:
        return self.terms.ask(lambda term: term.has_prox)

    @property
    def has_weighted_prox(self) -> bool:
        return self.terms.ask(lambda term: term.has_weighted_prox)

    @property
    def is_indicator(self) -> bool:
        return self.terms.ask(lambda term: term.is_indicator)

    def domain(self) -> Like | None:
        def stack(row: Any) -> jax.ShapeDtypeStruct:
            shape = (self.count, *row.shape)
            return jax.ShapeDtypeStruct(shape, row.dtype, weak_type=row.weak_type)

        return jax.tree.map(stack, self.terms.ask(lambda term: term.domain()))

    def _all_parts(self, test: Callable[[Function], bool]) -> bool:
        return self.terms.ask(test)

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        return self.map_terms(full_pieces, tree.zeros(like))


def steps_by_row(step: Step, v: Vector, weighted: bool) -> Step:
    """Steps with the leading axis of v, each row of which suits a function of one row of v."""

    def by_row(own: Array, leaf: Array) -> Array:
        shape = (1,) * (leaf.ndim - own.ndim) + own.shape
        steps = jnp.broadcast_to(own, leaf.shape[:1] + shape[1:])
        return steps.reshape(len(leaf)) if steps.size == len(leaf) else steps

    steps = jax.tree.map(by_row, step, v)
    if weighted:
        return steps
    common, *others = jax.tree.leaves(steps)
    for other in others:
        agree = other == common
        if is_concrete(agree) and not agree.all():
            raise ValueError("step must be the same in every leaf of a row: each term takes one")
        common = jnp.where(agree, common, jnp.nan)
    return common
