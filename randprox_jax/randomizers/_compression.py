"""Sending the dual update in fewer numbers or fewer bits."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import dtypes, tree
from .._core.checks import require_count
from .._core.draws import Outcomes, subset, subset_outcomes
from .._core.flat import ravel_real
from .._core.numerics import safe_divide
from .._core.shapes import leading_length
from .._core.types import Constant, Indices, Like, Vector
from ..operators import Operator
from ..problem import Blocks
from ._base import PerBlock, Randomizer, SecondMoment
from ._sampling import Minibatch, subset_moment

Noise = Float[Array, " entries"]
"""A uniform number in [0, 1) for each real coordinate."""


class RandK(Randomizer):
    """R keeps k of the m entries, chosen uniformly, and multiplies them by m/k.

    omega = m/k - 1 and Lambda = (1 - z) |K|^2 + z m N, with z = (m - k) / (k (m - 1)) and N the
    largest squared norm of a row of K. Where the entries are the blocks, it is `Minibatch(k)`.
    """

    k: int = eqx.field(static=True)
    is_linear: ClassVar[bool] = True
    acts_by_block: ClassVar[bool] = True

    def __init__(self, k: int):
        self.k = require_count("RandK: k", k)

    def bind(self, blocks: Blocks) -> Randomizer:
        are_blocks = self._population(blocks) == blocks.count and blocks.are_rows
        return Minibatch(self.k) if are_blocks else self

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Indices:
        return subset(key, self._population(blocks), self.k)

    def apply(self, draw: Indices, r: Vector, blocks: Blocks) -> Vector:
        flat, unflatten = ravel_pytree(r)
        return unflatten(jnp.zeros_like(flat).at[draw].set(flat.size / self.k * flat[draw]))

    def omega(self, blocks: Blocks) -> float:
        return self._population(blocks) / self.k - 1

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return subset_moment(self._population(blocks), self.k, partial(_row_bounds, blocks))

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return subset_outcomes(self._population(blocks), self.k)

    def _population(self, blocks: Blocks) -> int:
        if self.k > (entries := tree.size(blocks.like)):
            raise ValueError(f"RandK: k is {self.k}, but there are only {entries} entries")
        return entries


class _Quantizer(Randomizer):
    """Rounds each real coordinate, by itself and without bias, to one of two neighbors."""

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Noise:
        return jax.random.uniform(key, (_coordinates(blocks),), blocks.problem.dtype)

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        rows = _row_bounds(blocks)
        return SecondMoment(
            1.0, self.omega(blocks) * (rows if self.acts_by_block else jnp.max(rows))
        )


class NaturalCompression(_Quantizer):
    """R rounds each entry at random to one of the two nearest powers of 2, keeping its sign.

    omega = 1/8 and Lambda = |K|^2 + N/8, with N the largest squared norm of a row of K.
    """

    acts_by_block: ClassVar[bool] = True

    def apply(self, draw: Noise, r: Vector, blocks: Blocks) -> Vector:
        def power_below(sizes: Array) -> Array:
            return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1] - 1)

        return _rounded(r, draw, power_below)

    def omega(self, blocks: Blocks) -> float:
        return 1 / 8


class Dithering(_Quantizer):
    """R rounds each of the m entries at random to a neighboring multiple of |r| / s (QSGD).

    With s = `levels`, omega = sqrt(m)/s - 1 if m >= 4 s^2, else m / (4 s^2). Lambda = |K|^2 +
    omega N, with N the largest squared norm of a row of K.
    """

    levels: int = eqx.field(static=True)

    def __init__(self, levels: int):
        self.levels = require_count("Dithering: levels", levels)

    def apply(self, draw: Noise, r: Vector, blocks: Blocks) -> Vector:
        return _rounded(r, draw, lambda sizes: tree.norm(sizes) / self.levels)

    def omega(self, blocks: Blocks) -> float:
        ratio = math.sqrt(_coordinates(blocks)) / self.levels
        return ratio - 1 if ratio >= 2 else ratio**2 / 4


def _coordinates(blocks: Blocks) -> int:
    return tree.size(blocks.like) * (1 + dtypes.is_complex(blocks.like))


def _rounded(r: Vector, noise: Noise, spacing_of: Callable[[Array], Array]) -> Vector:
    """Each coordinate on a neighboring multiple of the spacing. The derivative is that of E R."""
    moving, unflatten = ravel_real(r)
    fixed = jax.lax.stop_gradient(moving)
    spacing = spacing_of(jnp.abs(fixed))
    position = safe_divide(jnp.abs(fixed), spacing)
    below = jnp.floor(position)
    rounded = jnp.sign(fixed) * spacing * (below + (noise < position - below)) + (moving - fixed)
    return unflatten(rounded)


def _row_bounds(blocks: Blocks) -> PerBlock:
    """For each block, an upper bound on the squared norms of its rows."""
    like = blocks.problem.like

    def largest(K: Operator, image: Like) -> Constant:
        has_rows = leading_length(image) is not None
        return jnp.max(K.squared_row_norms(like)) if has_rows else K.spectrum().largest

    if blocks.are_terms:
        return jnp.array(list(map(largest, blocks.term_operators, blocks.like)))
    return blocks.squared_norms() if blocks.are_rows else largest(blocks.problem.K, blocks.like)
