"""Randomizers that act on Wx - a, which has the shape of x."""

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.derivatives import constant
from ..._core.numerics import safe_divide
from ..._core.shapes import leading_length
from ..._core.types import Index, Vector
from ...problem import Blocks
from ...randomizers import Chain, RandK, Randomizer, Shared
from ._gram import Gram

# The test of commuting sees each block kept, and dropped, about this many times.
_SIGHTINGS = 30
_MOST_DRAWS = 1 << 20


def as_sketch(randomizer: Randomizer, blocks: Blocks) -> Randomizer:
    """The randomizer; one that keeps entries keeps the same ones in every row of x.

    It then commutes with any matrix that acts along the leading axis.
    """
    leaves = jax.tree.leaves(blocks.like)
    has_rows = leading_length(blocks.like) is not None and any(leaf.ndim > 1 for leaf in leaves)
    return Shared(randomizer, blocks) if has_rows and _keeps_entries(randomizer) else randomizer


def _keeps_entries(randomizer: Randomizer) -> bool:
    if isinstance(randomizer, Chain):
        return _keeps_entries(randomizer.first) and _keeps_entries(randomizer.second)
    return isinstance(randomizer, RandK) or randomizer.is_all_or_nothing


def commutes(sketch: Randomizer, blocks: Blocks, equations: Gram) -> Requirement:
    """That SW = WS for every draw, tested on a random combination of many draws."""
    sketch, blocks, equations = constant((sketch, blocks, equations))
    probe_key, key = jax.random.split(jax.random.key(0))
    probe = tree.normal(probe_key, blocks.like)
    points = probe, equations.times(probe)

    def add(number: Index, sums: tuple[Vector, ...]) -> tuple[Vector, ...]:
        draw_key, weight_key = jax.random.split(jax.random.fold_in(key, number))
        draw, weight = sketch.draw(draw_key, blocks), jax.random.normal(weight_key, (), dtype)
        return tree.add_scaled(sums, weight, tuple(sketch.apply(draw, z, blocks) for z in points))

    omega = jnp.asarray(sketch.omega(blocks), dtype := blocks.problem.dtype)
    count = _SIGHTINGS * jnp.max(1 + omega + safe_divide(1, omega))
    count = jnp.clip(count, 1, _MOST_DRAWS).astype(jnp.int32)
    of_probe, of_image = lax.fori_loop(jnp.int32(0), count, add, tree.zeros(points))
    miss = tree.norm(tree.subtract(equations.times(of_probe), of_image))
    allowed = dtypes.epsilon(miss) ** 0.5 * equations.eigenvalues.largest * tree.norm(of_probe)
    return Requirement(
        ~(miss > allowed),
        "RandPriLiCo needs a randomizer that commutes with W, such as Bernoulli. This one would "
        "take v out of the range of W, and the run to a wrong point. RandProxLC takes any.",
    )
