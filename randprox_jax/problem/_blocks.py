"""The parts of h(Kx) that a randomizer can sample."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import tree
from .._core.shapes import leading_length
from .._core.types import Constant, Indices, Like, Step, Vector
from ..functions import Function, SeparableSum
from ..operators import Operator, Rows, Stack, estimate_spectrum
from ._problem import Problem


class Blocks(eqx.Module):
    """h(Kx) as the sum of h_i(K_i x).

    The blocks are the terms of a tuple h; or else the leading axis of Kx, if h is separable along
    it; or else there is only one.
    """

    problem: Problem

    @property
    def like(self) -> Like:
        """The structure, shapes and dtypes of Kx."""
        return self.problem.dual_like

    @property
    def are_terms(self) -> bool:
        """Whether the blocks are the terms of a tuple."""
        h, K = self.problem.h, self.problem.K
        return (
            isinstance(h, SeparableSum) and isinstance(h.functions, tuple) and isinstance(K, Stack)
        )

    @property
    def are_rows(self) -> bool:
        """Whether the blocks lie along the leading axis."""
        return not self.are_terms and self.problem.h.splits_by_rows(self.like)

    @property
    def count(self) -> int:
        """The number of blocks."""
        if self.are_terms:
            return len(self.like)
        return (leading_length(self.like) or 1) if self.are_rows else 1

    @property
    def term_operators(self) -> tuple[Operator, ...]:
        """Each K_i, where the blocks are terms."""
        assert isinstance(self.problem.K, Stack)
        return self.problem.K.operators

    def row_operator(self, indices: Indices) -> Operator:
        """x -> (Kx)[indices]. Without access by rows, it costs a whole K."""
        K = self.problem.K
        return K.rows(indices, self.problem.like) if K.has_rows else Rows(indices, self.count) @ K

    def spread(self, values: Float[Array, "*blocks"], like: Like | None = None) -> Step:
        """One number per block, shaped to broadcast against Kx or some rows `like` of it."""
        if jnp.ndim(values) == 0:
            return values
        if self.are_terms:
            return tuple(values)
        if not self.are_rows:
            return values[0]
        like = self.like if like is None else like
        return jax.tree.map(lambda leaf: values.reshape(-1, *(1,) * (leaf.ndim - 1)), like)

    def squared_norm(self, weights: Float[Array, "*blocks"] | float = 1.0) -> Constant:
        """An upper bound on |W^(1/2) K|^2, where W multiplies each block by its weight."""
        if jnp.ndim(weights) == 0:
            return weights * self.problem.K.spectrum().largest
        weighted = _Weighted(self.problem.K, self.spread(jnp.sqrt(weights)))
        return estimate_spectrum(weighted, self.problem.like).largest

    def squared_norms(self) -> Float[Array, " blocks"]:
        """Upper bounds on each |K_i|^2."""
        if self.are_rows:
            return self.problem.K.squared_row_norms(self.problem.like)
        operators = self.term_operators if self.are_terms else (self.problem.K,)
        return jnp.array([K.spectrum().largest for K in operators], self.problem.dtype)


class _Weighted(Operator):
    operator: Operator
    weights: Step

    def __call__(self, x: Vector) -> Vector:
        return tree.scale(self.weights, self.operator(x))

    def adjoint(self, u: Vector) -> Vector:
        return self.operator.adjoint(tree.scale(self.weights, u))

    def domain(self, output: Like | None = None) -> Like | None:
        return self.operator.domain(output)


def listed_terms(problem: Problem) -> list[tuple[Function, Operator]]:
    """Each h_i with its K_i."""
    h, K = problem.h, problem.K
    if not Blocks(problem).are_terms:
        return [(h, K)] if problem.has("h") else []
    assert isinstance(h, SeparableSum)
    assert isinstance(K, Stack)
    return list(zip(h.functions, K.operators, strict=True))


def split_dual(problem: Problem, u: Vector) -> tuple[Vector, ...]:
    """The part of u for each of the `listed_terms`."""
    return tuple(u) if Blocks(problem).are_terms else (u,) * problem.has("h")


def join_dual(problem: Problem, parts: tuple[Any, ...], absent: Any) -> Any:
    """The inverse of `split_dual`, which drops parts beyond those of h."""
    if Blocks(problem).are_terms:
        return parts[: Blocks(problem).count]
    return parts[0] if problem.has("h") else absent
