"""Taking a solution to working precision, so that its active set is the true one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core import dtypes, tree
from .._core.sizes import energy, inverted
from .._core.types import Flag, Index, Scalar, Step, Vector
from .._core.xla.batching import batched_with
from ..operators import weighted
from ..problem import Problem
from ._factors import Factor
from ._lagrangian import Lagrangian, PerTerm
from ._multipliers import Iterate
from ._splitting import Scales

_MOST_STEPS = 100
# Errors below this share of the tolerance no longer matter.
_AIM = 1e-3
# Without a Hessian to drown, dual steps this much longer tell rows a few ulps from a kink apart.
_SHARPENING = 32


class Settled(NamedTuple):
    """A solution (x, u), a subgradient of g there, and the Newton system that it ended with.

    Attributes:
        drift: how far the last step moved u.
        steps: gamma and tau in the problem's own scales.
        penalty: the factor on tau and on 1 / gamma in the system.
        is_settled: whether the point is known at least as well as the solve's tolerance asks.
    """

    x: Vector
    u: Vector
    subgradient: Vector
    drift: Vector
    steps: tuple[Step, Step]
    penalty: Scalar
    factor: Factor
    is_singular: Flag
    is_settled: Flag


class _Progress(NamedTuple):
    """A full step is neither cut nor damped. An exact one also crosses no kink, and moves no u."""

    iterate: Iterate
    anchors: PerTerm
    penalty: Scalar
    factor: Factor
    is_singular: Flag
    excess: Scalar
    is_full: Flag
    is_exact: Flag
    steps: Index


def settle(problem: Problem, x: Vector, u: Vector, rtol: Scalar) -> Settled:
    """Semismooth Newton steps from a point that is within `rtol`, until only rounding is left."""
    lagrangian, epsilon = Lagrangian.of(problem, factorize=True), dtypes.epsilon(x)
    multipliers = lagrangian.multipliers(problem, x, u)
    start = Iterate.at(lagrangian, x, multipliers, epsilon ** (-1 / 3), epsilon**1.5)
    scales = start.scales
    if problem.dtype == jnp.float32:
        curvature, steps = tree.scale(jnp.where(scales.has_hessian, 1, _SHARPENING), scales[:2])
        start = start._replace(scales=(scales := Scales(curvature, steps, scales.has_hessian)))
    size = energy(scales.curvature, x) + tree.total(
        tree.divide(lagrangian.splitting.gradient_squares(multipliers), scales.curvature)
    )

    def improve(at: _Progress) -> _Progress:
        iterate, move, distance = at.iterate.improved(lagrangian, _lost(lagrangian, at.iterate.x))
        penalty = at.iterate.penalty
        # The gradient and the violation that are left, beside the tolerance or their rounding.
        aim = (_AIM * rtol) ** 2 * size + 16 * epsilon**2 * size
        gradient = energy(inverted(scales.curvature), move.products.gradient)
        excess = jnp.maximum(gradient / (aim + 16 * penalty * move.noise), distance / penalty / aim)
        excess = jnp.where(
            move.length < 1, jnp.maximum(excess, move.decrement / (aim + 16 * move.noise)), excess
        )
        excess = jnp.maximum(excess, move.surprise / epsilon)
        # An offset in x swells those sizes, beside which the multipliers can still be far off.
        own = lagrangian.distance(move.slopes, tree.zeros(move.slopes), at.iterate.sigmas)
        is_full = (move.length == 1) & (at.iterate.damping <= 2 * epsilon**1.5)
        is_exact = is_full & (move.surprise <= epsilon**1.5) & (distance <= epsilon * own)
        assert move.factor is not None
        return _Progress(
            iterate,
            at.iterate.anchors,
            penalty,
            move.factor,
            move.is_singular,
            jnp.where(size > 0, excess, 0),
            is_full | (size == 0),
            is_exact | (size == 0),
            at.steps + 1,
        )

    def factor() -> Factor | None:
        return lagrangian.system(lagrangian.splitting.images(x), multipliers, start.sigmas, x)[
            0
        ].factor

    first = _Progress(
        start,
        start.anchors,
        start.penalty,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(factor)),
        jnp.array(False),
        jnp.inf + size,
        jnp.array(False),
        jnp.array(False),
        jnp.int32(0),
    )

    def is_running(at: _Progress) -> Flag:
        return ((at.excess > 1) | ~at.is_exact) & (at.steps < _MOST_STEPS)

    end = lax.while_loop(is_running, improve, batched_with(size > 0, first))
    slopes, of_g = end.iterate.slopes, lagrangian.terms_of_h
    tau = lagrangian.dual(problem, scales.steps, jnp.ones_like(size))
    enough = rtol**2 / ((_AIM * rtol) ** 2 + 16 * epsilon**2)
    return Settled(
        x=end.iterate.x,
        u=lagrangian.dual(problem, slopes, jax.tree.map(jnp.zeros_like, u)),
        subgradient=slopes[of_g],
        drift=lagrangian.dual(problem, tree.subtract(slopes, end.anchors), tree.zeros(u)),
        steps=(tree.reciprocal(scales.steps[of_g]), tau),
        penalty=end.penalty,
        factor=end.factor,
        is_singular=end.is_singular,
        is_settled=end.is_full & (end.excess <= jnp.clip(enough, 1, 100)),
    )


def _lost(lagrangian: Lagrangian, x: Vector) -> Vector:
    """What the smooth terms' gradient loses to the rounding of Kx. An offset makes it large."""
    total = tree.zeros(x)
    for part in lagrangian.splitting.hessians(lagrangian.splitting.images(x)):
        if part.coupling.matrix is not None:
            total = tree.add(
                total, part.coupling.adjoint(weighted(part.weights, part.coupling.rounding(x)))
            )
    return total
