"""Sampling blocks with a probability for each."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._core import tree
from .._core.categorical import Categorical
from .._core.checks import Requirement, probability
from .._core.concrete import staying_concrete
from .._core.draws import Outcomes, require_listable
from .._core.dtypes import as_inexact, with_precision
from .._core.shapes import describe
from .._core.types import Constant, Indices, Vector
from ..functions import SeparableSum
from ..problem import Blocks
from ._base import PerBlock, Sampler, SecondMoment
from ._sampling import require_blocks

# Probabilities may miss a sum of 1 by this much, as when written with a few digits.
_SUM_SLACK = 1e-3


class Importance(Sampler):
    """R keeps one block, the i-th with probability p_i, and divides it by p_i.

    Each block has its own omega_i = 1/p_i - 1, and by default tau_i = p_i / (gamma |K_i|^2).

    Args:
        probabilities: one for each block, above 0 and with a sum of 1. If f + g is mu-strongly
            convex and each h_i is M_i-smooth, the default is proportional to
            1 + sqrt(1 + M_i |K_i|^2 / mu), which minimizes the proven rate c up to terms in
            (1 - c)^2. Otherwise it is half uniform and half proportional to |K_i|.
    """

    probabilities: Float[Array, " blocks"] | None
    _categorical: Categorical | None = eqx.field(repr=False)

    def __init__(self, probabilities: ArrayLike | Sequence[float] | None = None):
        is_given = probabilities is not None
        self.probabilities = _as_numbers("Importance", probabilities) if is_given else None
        self._categorical = None

    def requirements(self) -> Iterator[Requirement]:
        if self.probabilities is not None:
            yield from probability("Importance: probabilities", self.probabilities)
            total = self.probabilities.sum()
            message = "Importance: probabilities must have a sum of 1, got {}"
            yield Requirement(abs(total - 1) <= _SUM_SLACK, message, total)

    def bind(self, blocks: Blocks) -> "Importance":
        require_blocks("Importance", blocks)
        if self._categorical is not None and len(self._categorical.ends) == blocks.count:
            return self
        p = _good_probabilities(blocks) if self.probabilities is None else self.probabilities
        p = with_precision(p, blocks.problem.dtype)
        _require_one_each("Importance", p, blocks)
        # A sum that is far off stays, for `solve` to find it if it is traced.
        p = jnp.where(abs(p.sum() - 1) <= _SUM_SLACK, p / p.sum(), p)
        return eqx.tree_at(
            lambda own: (own.probabilities, own._categorical),
            self,
            (p, Categorical.of(p)),
            is_leaf=lambda node: node is None,
        )

    def _shares(self, blocks: Blocks) -> Float[Array, " blocks"]:
        p = self.bind(blocks).probabilities
        assert p is not None
        return p

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Indices:
        categorical = self.bind(blocks)._categorical
        assert categorical is not None
        return categorical.draw(key)[None]

    def apply(self, draw: Indices, r: Vector, blocks: Blocks) -> Vector:
        is_kept = jnp.arange(blocks.count) == draw[0]
        return tree.scale(blocks.spread(is_kept / self._shares(blocks)), r)

    def omega(self, blocks: Blocks) -> PerBlock:
        return 1 / self._shares(blocks) - 1

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return SecondMoment(0.0, blocks.squared_norms() / self._shares(blocks))

    def dual_step_shape(self, blocks: Blocks) -> PerBlock:
        return self._shares(blocks) / _positive_squared_norms(blocks)

    def selection(self, draw: Indices) -> Indices:
        return draw

    def steps_per_pass(self, blocks: Blocks) -> Constant:
        return float(blocks.count)

    def outcomes(self, blocks: Blocks) -> Outcomes:
        require_listable(blocks.count)
        return Outcomes(jnp.arange(blocks.count, dtype=jnp.int32)[:, None], self._shares(blocks))


class Independent(Sampler):
    """R keeps each block with its own probability p_i, by its own coin, and divides it by p_i.

    Each block has its own omega_i = 1/p_i - 1, and Lambda = |K|^2 + max omega_i |K_i|^2. A step
    tosses all n coins, and takes the proxes of the kept blocks only.

    Args:
        probabilities: one for each block, or one number for all.
    """

    probabilities: Float[Array, "*blocks"]

    def __init__(self, probabilities: ArrayLike | Sequence[float]):
        self.probabilities = _as_numbers("Independent", probabilities)

    def requirements(self) -> Iterator[Requirement]:
        return probability("Independent: probabilities", self.probabilities)

    def _shares(self, blocks: Blocks) -> Float[Array, "*blocks"]:
        require_blocks("Independent", blocks)
        if self.probabilities.ndim:
            _require_one_each("Independent", self.probabilities, blocks)
        return with_precision(self.probabilities, blocks.problem.dtype)

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Bool[Array, " blocks"]:
        return jax.random.uniform(key, (blocks.count,)) < self._shares(blocks)

    def apply(self, draw: Bool[Array, " blocks"], r: Vector, blocks: Blocks) -> Vector:
        return tree.scale(blocks.spread(draw / self._shares(blocks)), r)

    def omega(self, blocks: Blocks) -> PerBlock:
        return 1 / self._shares(blocks) - 1

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return SecondMoment(1.0, self.omega(blocks) * blocks.squared_norms())

    def selection(self, draw: Bool[Array, " blocks"]) -> Bool[Array, " blocks"]:
        return draw

    def steps_per_pass(self, blocks: Blocks) -> Constant:
        return 1 / jnp.mean(self._shares(blocks))

    def outcomes(self, blocks: Blocks) -> Outcomes:
        require_listable(2**blocks.count)
        flags = np.indices((2,) * blocks.count).reshape(blocks.count, -1).T == 1
        p = jnp.broadcast_to(self._shares(blocks), (1, blocks.count))
        return Outcomes(jnp.asarray(flags), jnp.prod(jnp.where(flags, p, 1 - p), axis=1))


def _as_numbers(sampler: str, probabilities: ArrayLike | Sequence[float] | None) -> Array:
    with staying_concrete():
        listed = isinstance(probabilities, Sequence)
        numbers = as_inexact(jnp.asarray(probabilities) if listed else probabilities)
    if not eqx.is_array(numbers) or numbers.ndim > 1:
        raise ValueError(f"{sampler}: probabilities must be a vector, got {describe(numbers)}")
    return numbers


def _require_one_each(sampler: str, probabilities: Array, blocks: Blocks) -> None:
    if probabilities.shape != (blocks.count,):
        raise ValueError(
            f"{sampler}: probabilities has shape {probabilities.shape}, but h has "
            f"{blocks.count} blocks"
        )


def _positive_squared_norms(blocks: Blocks) -> Float[Array, " blocks"]:
    """|K_i|^2. A block with K_i = 0 allows any step, and is treated like the smallest other."""
    squares = jax.lax.stop_gradient(blocks.squared_norms())
    least = jnp.min(jnp.where(squares > 0, squares, jnp.inf))
    return jnp.where(squares > 0, squares, jnp.where(least < jnp.inf, least, 1))


def conjugate_convexities(blocks: Blocks) -> PerBlock:
    """The strong convexity of the conjugate of each h_i."""
    conjugate = blocks.problem.h.conjugate()
    if blocks.are_terms:
        assert isinstance(conjugate, SeparableSum)
        return jnp.array([term.strong_convexity for term in conjugate.functions])
    if blocks.are_rows:
        each = jnp.arange(blocks.count, dtype=jnp.int32)[:, None]
        return jax.vmap(lambda i: conjugate.rows(i, blocks.like).strong_convexity)(each)
    return conjugate.strong_convexity


def _good_probabilities(blocks: Blocks) -> Float[Array, " blocks"]:
    problem, squares = blocks.problem, _positive_squared_norms(blocks)
    mu = problem.f.strong_convexity + problem.g.strong_convexity
    conditions = squares / (mu * conjugate_convexities(blocks))
    norms = jnp.sqrt(squares)
    is_linear = jnp.all(jnp.isfinite(conditions))
    weights = 1 + jnp.where(is_linear, jnp.sqrt(1 + conditions), norms / jnp.mean(norms))
    return jax.lax.stop_gradient(weights / jnp.sum(weights))
