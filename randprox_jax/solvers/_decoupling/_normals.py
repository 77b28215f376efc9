"""Affine constraints, and the directions that are normal to them."""

import jax
from jax.tree_util import Partial

from ..._core import tree
from ..._core.types import Vector
from ...functions import AffineSet, Consensus, Function, Hyperplane, Point, SeparableSum, Stacked
from ...operators import FromFunction
from ...problem import Problem
from .._primal_only._equations import NormalEquations


def is_affine(
    h: Function, kinds: tuple[type, ...] = (Point, Hyperplane, AffineSet, Consensus)
) -> bool:
    """Whether h is made of indicators of affine sets, of these kinds."""
    match h:
        case Stacked():
            return h.terms.ask(lambda term: is_affine(term, kinds))
        case SeparableSum():
            parts = jax.tree.leaves(h.functions, is_leaf=lambda node: isinstance(node, Function))
            return all(is_affine(part, kinds) for part in parts)
    return isinstance(h, kinds)


def normal_part(h: Function, u: Vector) -> Vector:
    """The part of u that is normal to the affine set of which h is the indicator."""
    # The derivative of the projection leaves out its offset, in which a small u would drown.
    return tree.subtract(u, jax.jvp(lambda u: h.prox(u), (tree.zeros(u),), (u,))[1])


def in_span(problem: Problem, v: Vector) -> Vector:
    """The K'u nearest to v, over all u that are normal to the sets."""
    normals = FromFunction(Partial(normal_part, problem.h), problem.dual_like) @ problem.K
    return NormalEquations(Problem(h=Point(0.0), K=normals, like=problem.like)).project(v)
