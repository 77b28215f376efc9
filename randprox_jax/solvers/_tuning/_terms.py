"""The problem as a list of terms, and what their types tell about them."""

from typing import Any

import equinox as eqx
import jax

from ..._core import dtypes, tree
from ..._core.types import Like, Step, Vector
from ...functions import Function, SeparableSum
from ...operators import FromFunction, Operator, Stack
from ...problem import Blocks, Problem


class Term(eqx.Module):
    """One term h_i(K_i x), with a dual step up to one factor.

    Attributes:
        rows: the dual step at weight 1.
        columns: what that step costs each entry of x: about the diagonal of K_i' rows K_i.
    """

    conjugate: Function
    K: Operator
    rows: Step
    columns: Step

    def ascend(self, u: Vector, x: Vector, tau: Step) -> Vector:
        """prox_{tau h*}(u + tau Kx)."""
        return self.conjugate.prox(tree.add_scaled(u, tau, self.K(x)), tau)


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


def count_numbers(module: Any) -> int:
    """How many floating-point numbers it holds."""
    return tree.size([leaf for leaf in dtypes.inexact_leaves(module) if eqx.is_array(leaf)])


def holds_data(K: Operator, like: Like) -> bool:
    """Whether K may have numbers enough to make its rows or columns unlike. A stencil has not."""
    parts = jax.tree.leaves(K, is_leaf=lambda node: isinstance(node, FromFunction))
    is_opaque = any(isinstance(part, FromFunction) for part in parts)
    return is_opaque or count_numbers(K) >= max(2, min(tree.size(like), tree.size(K.image(like))))
