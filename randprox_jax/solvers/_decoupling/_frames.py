"""Bringing each block to K_j K_j' = c_j I, where h_j(K_j x) has a prox."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.derivatives import constant
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Index, Like, Scalar
from ...functions import Function, Point, SeparableSum, as_matrix
from ...operators import (
    GRAM_SIZE,
    Dense,
    Difference,
    Operator,
    Replicate,
    Scaled as ScaledOperator,
    Selection,
    Sparse,
    WithNorm,
    matrix_of,
    power_of_two,
)
from ...problem import Blocks, Problem
from .._base import Conditions
from .._randprox._guarantee import sums_terms
from ._composite import Factors, OfRoot
from ._row_blocks import usable

_NOT_TIGHT = (
    "SDM takes the prox of each h_j(K_j x). That needs K_j K_j' to be a multiple of the identity; "
    f"or, in a tuple h, a `Point`, or a matrix of at most {GRAM_SIZE} independent rows. "
    "SDM(blocks=...), RandProx and SPDHG take any K_j, and this one is not so"
)
# K K' r may miss a multiple of r by this many rounding errors.
_ROUNDING_ERRORS = 200


class Frames(NamedTuple):
    """A problem with the same solutions x, all of whose blocks are tight frames.

    Attributes:
        bounds: each c_j, or one for all. A block with K_j = 0 is given the least of the others.
        factors: for each term of a tuple h, those that turned K_j into a tight frame, if any.
    """

    problem: Problem
    bounds: Float[Array, "*blocks"]
    factors: tuple[Factors | None, ...]
    conditions: Conditions


def tight_frames(problem: Problem) -> Frames:
    """The problem in that form; raises, or fails a condition, if it has none."""
    blocks, factors = Blocks(problem), ()
    if not problem.has("h") or sums_terms(blocks):
        return Frames(problem, jnp.ones((), problem.dtype), (), ())
    if blocks.are_terms:
        assert isinstance(problem.h, SeparableSum)
        terms = zip(problem.h.functions, blocks.term_operators, blocks.like, strict=True)
        h, K, factors, *found = zip(*(_tight_term(*term, problem) for term in terms), strict=True)
        bounds, are_tight = (jnp.stack(column) for column in found)
        problem = Problem(problem.f, problem.g, h, K, problem.like)
    elif blocks.are_rows and problem.K.frame_bound is None:
        bounds, are_tight = _row_bounds(problem.K, blocks)
    else:
        bounds, are_tight = _bound(problem.K, blocks.like)
    bounds = usable(lax.stop_gradient(jnp.asarray(bounds, problem.dtype)))
    return Frames(problem, bounds, factors, (Requirement(are_tight, _NOT_TIGHT),))


def _tight_term(
    h: Function, K: Operator, image: Like, problem: Problem
) -> tuple[Function, Operator, Factors | None, Scalar, Flag]:
    if K.frame_bound is None and isinstance(h, Point):
        return _projection(h, K, image, problem)
    is_matrix = isinstance(K, Dense | Sparse) and not dtypes.is_complex(image)
    if K.frame_bound is not None or not is_matrix or (rows := image.shape[0]) > GRAM_SIZE:
        return h, K, None, *_bound(K, image)
    gram = matrix_of(lambda u: K(K.adjoint(u)), jnp.zeros(rows, problem.dtype))
    function, factors, bound, is_independent = OfRoot.of(h, gram)
    return function, factors.inverse @ K, factors, bound, is_independent


def _projection(
    h: Function, K: Operator, image: Like, problem: Problem
) -> tuple[Function, Operator, Factors, Scalar, Flag]:
    matrix = as_matrix("SDM factorizes each constraint Ax = b", K, "Use RandProx, or sample rows.")
    # Rows are scaled first, so that a small one is not taken for rounding error.
    scales = power_of_two(jnp.max(jnp.abs(matrix), axis=1))
    noise = 4 * math.sqrt(max(matrix.shape)) * dtypes.epsilon(matrix)
    inverse = Dense(jnp.linalg.pinv(matrix / scales[:, None], rtol=noise) / scales[None])
    # G K projects on the row space of K. There, where its multiplier stays, it is the identity.
    b = inverse(h.prox(tree.zeros(image)))
    return Point(b), inverse @ K, Factors(K, inverse), jnp.ones((), problem.dtype), jnp.array(True)


def _bound(K: Operator, image: Like) -> tuple[Scalar, Flag]:
    """c, and whether KK' = c I. Where the type does not tell, one random vector does."""
    if K.frame_bound is not None:
        return jnp.asarray(K.frame_bound, dtypes.precision(image)), jnp.array(True)
    K, probe = constant(K), tree.normal(jax.random.key(0), image)
    echo = K(K.adjoint(probe))
    bound = safe_divide(tree.inner(probe, echo), tree.squared_norm(probe))
    miss = tree.norm(tree.subtract_scaled(echo, bound, probe))
    return bound, ~(miss > _ROUNDING_ERRORS * dtypes.epsilon(bound) * tree.norm(echo))


def _row_bounds(K: Operator, blocks: Blocks) -> tuple[Float[Array, " blocks"], Flag]:
    like = blocks.problem.like
    match K:
        case WithNorm():
            return _row_bounds(K.operator, blocks)
        case ScaledOperator():
            bounds, are_tight = _row_bounds(K.operator, blocks)
            return jnp.abs(K.factor) ** 2 * bounds, are_tight
        case Dense() | Sparse() | Replicate() | Difference():
            return K.squared_row_norms(like), jnp.array(True)
        case Selection():
            repeats = K.squared_row_norms(like)
            return repeats, repeats <= 1
    if K.has_entries and tree.size(blocks.like) == blocks.count:
        return K.as_sparse(like).squared_row_norms(like), jnp.array(True)
    row = jax.tree.map(lambda leaf: leaf.update(shape=(1, *leaf.shape[1:])), blocks.like)
    own = eqx.tree_at(lambda blocks: blocks.problem.K, blocks, K)

    def of_row(index: Index) -> tuple[Scalar, Flag]:
        return _bound(own.row_operator(index[None]), row)

    return lax.map(of_row, jnp.arange(blocks.count, dtype=jnp.int32))
