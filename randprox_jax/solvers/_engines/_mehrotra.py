"""Mehrotra's (1992) predictor and corrector on one factorization, in JAX or in NumPy."""

from ..._core.types import Scalar
from ..._optimality import Interior, PathStep

# A step goes this share of the way to the boundary, and further as the predictor gets better.
_LEAST_SHARE, _MOST_SHARE = 0.99, 0.9999


def predictor_corrector(
    local: PathStep, mu: Scalar, least: Scalar, has_bounds: bool
) -> tuple[Interior, Scalar, Scalar]:
    """The direction from a point with the mean product mu, its dx' M dx, and the length to go.

    No product is aimed below `least`.
    """
    pieces, xp = local.barrier, local.barrier.xp
    targets, share = least, _LEAST_SHARE
    if has_bounds:
        predictor = pieces.constant(local.direction(0 * mu, refine=False)[0])
        length = xp.minimum(local.longest(predictor), 1)
        reached = pieces.constant(pieces.mean(local.moved(predictor, length).products))
        fall = xp.minimum(reached / xp.where(mu == 0, xp.inf, mu), 1)
        # The products of a step that cannot be taken would only lead the corrector astray.
        second_order = xp.minimum(4 * length, 1) * predictor.products
        targets = xp.maximum(fall**3 * mu, least) - second_order
        share = xp.clip(1 - fall, _LEAST_SHARE, _MOST_SHARE)
        local = local.leaving(fall**3)
    direction, curvature = local.direction(targets)
    return direction, curvature, xp.minimum(share * local.longest(direction), 1)
