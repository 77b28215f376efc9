"""Keeping rounding in check in float32, where the default tolerance is a hundred ulps away."""

import jax.numpy as jnp
from jaxtyping import Array

from ...._core import dtypes, tree
from ...._core.probes import scrambled
from ...._core.sizes import finite
from ...._core.types import Vector
from ...._optimality import default_rtol
from ....problem import Problem
from ._metric import Metric, Point, Tuning

# A full reflection would never damp rounding errors.
DAMPED_RELAXATION = 1.9
_SHARE_OF_TOLERANCE = 0.25


def is_coarse(problem: Problem) -> bool:
    """Whether rounding can come near the default tolerance."""
    return problem.dtype != jnp.float64


def headroom(metric: Metric, tuning: Tuning, point: Point, slope: Vector) -> Array:
    """The imbalances at which eps |x / gamma| would take its share of the dual tolerance.

    Multipliers that are not unique keep moving, and would shorten gamma until x stood still.
    `slope` is grad f(0), which with K'u sets that tolerance.
    """
    parts = zip(metric.terms, point.duals, strict=True)
    pulls = [term.K.adjoint(scrambled(u)) for term, u in parts]
    dual_terms = jnp.stack([tree.norm(term) for term in (finite(slope), *pulls)]).max()
    ulps = default_rtol(dual_terms.dtype) / dtypes.epsilon(dual_terms)
    # What f takes of 1 / gamma is there at any weight.
    of_f = tree.scale(tuning.weights[-1], metric.curvature)
    smooth, *loads = (
        tree.norm(tree.scale(load, point.x))
        for load in (of_f, *metric.weighted_columns(tuning.weights))
    )
    most = jnp.maximum(_SHARE_OF_TOLERANCE * ulps * dual_terms, smooth)
    # A restart moves a weight half of the way. None is lowered, since the dual terms may vanish.
    room = [2 * jnp.log(most / load) for load in loads]
    return jnp.asarray([*room, jnp.inf], most.dtype).clip(min=0)
