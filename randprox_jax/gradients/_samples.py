"""f as a sum of terms to sample, plus a rest whose gradient is taken exactly."""

import abc
import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core import tree
from .._core.shapes import Space, leading_length
from .._core.types import Constant, Indices, Like, Scalar, Vector
from .._core.xla.tables import take_rows
from ..functions import (
    Composed,
    FiniteSum,
    Function,
    LeastSquares,
    Scaled,
    SquaredNorm,
    Stacked,
    Sum,
    Zero,
)
from ..operators import Operator
from ._terms import row_of

Records: TypeAlias = PyTree[Array]
"""One row for each of some terms, of which that term's gradient is a linear function."""


class NoFiniteSumError(ValueError):
    """A function has no terms to sample."""


class Samples(eqx.Module):
    """The sampled terms of f, in `groups` of `count` each. Different groups share no entry of x.

    Terms are numbered group by group. Indices name equally many of each group, in that order;
    None names all.
    """

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The number of terms in a group."""

    @property
    def groups(self) -> int:
        return 1

    @abc.abstractmethod
    def records(self, x: Vector, indices: Indices | None = None) -> Records:
        """The gradients of these terms at x, in their most compact form."""

    @abc.abstractmethod
    def total(self, records: Records, indices: Indices | None = None) -> Vector:
        """The sum of the gradients that the records of these terms stand for."""

    @abc.abstractmethod
    def squared_size(self, records: Records) -> Scalar:
        """At least the sum of the squared norms of those gradients, given all records."""

    @property
    @abc.abstractmethod
    def smoothness(self) -> Constant:
        """`count` times the largest smoothness of a term, plus that of the rest."""

    def gradient(self, x: Vector, indices: Indices | None = None) -> Vector:
        """The sum of the gradients of these terms at x."""
        return self.total(self.records(x, indices), indices)

    def with_rest(self, gradient: Vector, x: Vector, factor: Constant = 1.0) -> Vector:
        """The gradient, plus `factor` times that of the rest at x."""
        return gradient


def samples_of(f: Function, like: Like) -> Samples:
    """The terms of f. Of a sum, those of the part that has most."""
    match f:
        case FiniteSum():
            return _Examples(f)
        case LeastSquares():
            return _Rows.of(SquaredNorm(center=f.b), f.operator, like)
        case Composed():
            return _Rows.of(f.function, f.operator, like)
        case Scaled():
            return _Multiple(samples_of(f.function, like), f.factor)
        case Sum():
            return _largest_part(f, like)
        case Stacked():
            row = row_of(like)
            count, groups = f.terms.ask(lambda term: _layout(samples_of(term, row)))
            return _Clients(f, Space.of(row), count, groups)
        case Zero():
            raise NoFiniteSumError("f is absent")
    raise NoFiniteSumError(f"{type(f).__name__} has no terms to sample")


def _layout(samples: Samples) -> tuple[int, int]:
    return samples.count, samples.groups


def _largest_part(f: Sum, like: Like) -> Samples:
    found, reasons = {}, []
    for at, part in enumerate(f.functions):
        try:
            found[at] = samples_of(part, like)
        except NoFiniteSumError as reason:
            reasons.append(str(reason))
    if not found:
        raise NoFiniteSumError(", and ".join(reasons))
    chosen = max(found, key=lambda at: math.prod(_layout(found[at])))
    rest = [part for at, part in enumerate(f.functions) if at != chosen]
    return _WithRest(found[chosen], Sum(*rest)) if rest else found[chosen]


class _Examples(Samples):
    """A `FiniteSum`. A record is a whole gradient."""

    f: FiniteSum

    @property
    def count(self) -> int:
        return self.f.count

    def _terms(self, indices: Indices | None) -> PyTree[Array]:
        return self.f.data if indices is None else take_rows(self.f.data, indices)

    def records(self, x: Vector, indices: Indices | None = None) -> Records:
        gradients = jax.vmap(jax.grad(self.f.loss), (None, 0))(x, self._terms(indices))
        return jax.tree.map(jnp.conj, gradients)

    def gradient(self, x: Vector, indices: Indices | None = None) -> Vector:
        # One backward pass, which never holds a gradient for each term.
        return FiniteSum(self.f.loss, self._terms(indices)).grad(x)

    def total(self, records: Records, indices: Indices | None = None) -> Vector:
        return jax.tree.map(lambda rows: jnp.sum(rows, axis=0), records)

    def squared_size(self, records: Records) -> Scalar:
        return tree.squared_norm(records)

    @property
    def smoothness(self) -> Constant:
        stated = self.f.term_smoothness
        return math.inf if stated is None else self.count * jnp.max(stated)


class _Rows(Samples):
    """The sum of loss_i(K_i x). A record is the slope of loss_i: one number for a row of data."""

    loss: Function
    K: Operator
    inputs: Space = eqx.field(static=True)
    outputs: Space = eqx.field(static=True)

    @classmethod
    def of(cls, loss: Function, K: Operator, like: Like) -> "_Rows":
        output = K.image(like)
        if not loss.splits_by_rows(output):
            raise NoFiniteSumError(f"{type(loss).__name__} is not a sum over the rows of its input")
        if not K.has_rows:
            raise NoFiniteSumError(f"the operator {type(K).__name__} has no access by rows")
        return cls(loss, K, Space.of(like), Space.of(output))

    @property
    def count(self) -> int:
        return leading_length(self.outputs.like) or 1

    def _operator(self, indices: Indices | None) -> Operator:
        return self.K if indices is None else self.K.rows(indices, self.inputs.like)

    def records(self, x: Vector, indices: Indices | None = None) -> Records:
        loss = self.loss if indices is None else self.loss.rows(indices, self.outputs.like)
        return loss.grad(self._operator(indices)(x))

    def total(self, records: Records, indices: Indices | None = None) -> Vector:
        return tree.conform(self._operator(indices).adjoint(records), self.inputs.like)

    def squared_size(self, records: Records) -> Scalar:
        slopes = jax.vmap(tree.squared_norm)(records)
        return jnp.sum(self.K.squared_row_norms(self.inputs.like) * slopes)

    @property
    def smoothness(self) -> Constant:
        each = jnp.arange(self.count, dtype=jnp.int32)[:, None]
        curvatures = jax.vmap(lambda i: self.loss.rows(i, self.outputs.like).smoothness)(each)
        norms = self.K.squared_row_norms(self.inputs.like)
        return self.count * jnp.max(jnp.where(norms == 0, 0, curvatures) * norms)


class _Wrapper(Samples):
    """Samples that have the terms of others."""

    inner: eqx.AbstractVar[Samples]

    @property
    def count(self) -> int:
        return self.inner.count

    @property
    def groups(self) -> int:
        return self.inner.groups

    def total(self, records: Records, indices: Indices | None = None) -> Vector:
        return self.inner.total(records, indices)

    def squared_size(self, records: Records) -> Scalar:
        return self.inner.squared_size(records)


class _Multiple(_Wrapper):
    inner: Samples
    factor: Scalar

    def records(self, x: Vector, indices: Indices | None = None) -> Records:
        return tree.scale(self.factor, self.inner.records(x, indices))

    def gradient(self, x: Vector, indices: Indices | None = None) -> Vector:
        return tree.scale(self.factor, self.inner.gradient(x, indices))

    def with_rest(self, gradient: Vector, x: Vector, factor: Constant = 1.0) -> Vector:
        return self.inner.with_rest(gradient, x, factor * self.factor)

    @property
    def smoothness(self) -> Constant:
        return self.factor * self.inner.smoothness


class _WithRest(_Wrapper):
    inner: Samples
    rest: Function

    def records(self, x: Vector, indices: Indices | None = None) -> Records:
        return self.inner.records(x, indices)

    def gradient(self, x: Vector, indices: Indices | None = None) -> Vector:
        return self.inner.gradient(x, indices)

    def with_rest(self, gradient: Vector, x: Vector, factor: Constant = 1.0) -> Vector:
        gradient = self.inner.with_rest(gradient, x, factor)
        return tree.add_scaled(gradient, factor, self.rest.grad(x))

    @property
    def smoothness(self) -> Constant:
        return self.inner.smoothness + self.rest.smoothness


class _Clients(Samples):
    """A `Stacked` of finite sums, in which each client has its own terms and its own row of x."""

    f: Stacked
    row: Space = eqx.field(static=True)
    own_count: int = eqx.field(static=True)
    own_groups: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return self.own_count

    @property
    def groups(self) -> int:
        return self.f.count * self.own_groups

    def _each(self, method: Callable[..., PyTree], *arrays: PyTree[Array]) -> PyTree[Array]:
        """method(a client's samples, its row of each array), stacked over the clients."""
        like = self.row.like
        return self.f.terms.map(lambda term, *rows: method(samples_of(term, like), *rows), *arrays)

    def _by_client(self, arrays: PyTree[Array]) -> PyTree[Array]:
        clients = self.f.count
        return jax.tree.map(lambda a: a.reshape(clients, len(a) // clients, *a.shape[1:]), arrays)

    def _own(self, indices: Indices | None) -> Array | None:
        terms = self.own_count * self.own_groups
        return None if indices is None else self._by_client(indices % terms)

    def records(self, x: Vector, indices: Indices | None = None) -> Records:
        stacked = self._each(lambda own, *rows: own.records(*rows), x, self._own(indices))
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), stacked)

    def gradient(self, x: Vector, indices: Indices | None = None) -> Vector:
        return self._each(lambda own, *rows: own.gradient(*rows), x, self._own(indices))

    def total(self, records: Records, indices: Indices | None = None) -> Vector:
        arrays = self._by_client(records), self._own(indices)
        return self._each(lambda own, *rows: own.total(*rows), *arrays)

    def squared_size(self, records: Records) -> Scalar:
        sizes = self._each(lambda own, rows: own.squared_size(rows), self._by_client(records))
        return jnp.sum(sizes)

    def with_rest(self, gradient: Vector, x: Vector, factor: Constant = 1.0) -> Vector:
        return self._each(lambda own, *rows: own.with_rest(*rows, factor), gradient, x)

    @property
    def smoothness(self) -> Constant:
        return jnp.max(self._each(lambda own: own.smoothness))
