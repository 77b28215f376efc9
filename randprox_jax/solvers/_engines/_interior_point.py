"""A proximal interior-point method: Mehrotra's steps on the reduced Newton system, in JAX.

Without pieces it is Newton's method, damped where f curves more than its Hessian says.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from ..._core import dtypes, tree
from ..._core.checks import derived
from ..._core.derivatives import constant
from ..._core.draws import Draw
from ..._core.sizes import energy
from ..._core.types import Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.batching import either
from ..._optimality import Barrier, Coupled, Interior, Linearized, Scales
from ...problem import Problem, Structure, join_dual, listed_terms, multiplier
from ._mehrotra import predictor_corrector
from ._second_order import SecondOrder, primal_step

# A shorter step gets nowhere.
_SHORT = 0.02
# After so many such steps the start was too near the boundary, and the method starts anew.
_JAMMED, _MOST_STARTS = 4, 4


class InteriorPointState(eqx.Module):
    """The point, the steps of its check, and the user's multiplier there."""

    point: Interior
    scales: Scales
    steps: tuple[Step, Step]
    time: Index
    idle: Index
    starts: Index
    u: Vector

    @property
    def x(self) -> Vector:
        return self.point.x


class InteriorPoint(SecondOrder):
    """The method on smooth plus piecewise linear-quadratic terms. Its steps are in its state."""

    problem: Problem
    gamma: Scalar
    tau: Scalar
    barrier: Barrier = derived()

    @classmethod
    def of(cls, problem: Problem, keep: bool = True) -> "InteriorPoint":
        """Without `keep`, nothing is spent on Hessians before the first step."""
        problem, one = problem.factorized(), jnp.ones((), problem.dtype)
        return cls(problem, one, one, Barrier.of(Structure(problem), keep))

    @property
    def method_name(self) -> str:
        return "interior point" if any(self.barrier.counts) else "Newton's method"

    def steps_to_check(self, done: Index) -> Scalar:
        if any(self.barrier.counts) or not self.is_tall:
            return super().steps_to_check(done)
        # Each step forms a Hessian from all rows, which costs several checks.
        return jnp.where(done == 0, 4, 1 + done // 16)

    def trial_steps(self, state: InteriorPointState) -> tuple[Step, Step]:
        return state.steps

    def _check_steps(self, scales: Scales) -> tuple[Step, Step]:
        problem, curvature = constant(self.problem), scales.curvature
        taus = tuple(
            Coupled.of(h, K, problem.like, False, False, False).row_steps(curvature)
            for h, K in listed_terms(problem)
        )
        return primal_step(problem, curvature), join_dual(problem, taus, self.tau)

    def can_recover(self, state: InteriorPointState) -> Flag:
        return tree.every(jnp.isfinite, state.point)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> InteriorPointState:
        problem, zero = self.problem, jnp.int32(0)
        x, u = problem.start(x0, u0)
        if x0 is None and not problem.f.is_quadratic:
            # Such an f may be finite only within the domain of g.
            x = tree.conform(problem.g.prox(x, 0.0), x)
        duals = self.barrier.duals(problem, x, u)
        scales = constant(self.barrier).scales(*constant((x, duals)))
        # The first step moves it inside.
        point = Interior(x, duals, *jnp.ones((2, 2, len(duals)), problem.dtype))
        return InteriorPointState(point, scales, self._check_steps(scales), zero, zero, zero, u)

    def _started(self, state: InteriorPointState) -> InteriorPointState:
        """The state moved inside, as far as the scales at its point call for."""
        x, duals = state.x, state.point.duals
        scales = constant(self.barrier).scales(*constant((x, duals)))
        factor: Scalar | float = 1.0
        if self.problem.layout is not None:
            # Along a chain, multipliers add up to far more than the residuals at zero suggest. Too
            # deep a start costs a step, and too shallow a one tens of them.
            is_cold = tree.every(lambda leaf: leaf == 0, x)
            factor = jnp.where(is_cold, dtypes.epsilon(x) ** -0.2, 1).astype(duals.dtype)
        point = self.barrier.start(x, duals, scales, factor=factor)
        return dataclasses.replace(
            state,
            point=point,
            scales=scales,
            steps=self._check_steps(scales),
            idle=0 * state.idle,
            starts=state.starts + 1,
        )

    def resume(self, state: InteriorPointState) -> InteriorPointState:
        return self.init(state.x, state.u)

    def apply(self, state: InteriorPointState, draw: Draw) -> InteriorPointState:
        return self.leave(self.update(state, draw))

    def update(self, carry: InteriorPointState, draw: Draw) -> InteriorPointState:
        if any(self.barrier.counts):
            is_jammed = (
                (carry.idle >= _JAMMED) & (carry.starts < _MOST_STARTS) & ~self._is_at_floor(carry)
            )
            carry = either((carry.starts == 0) | is_jammed, self._started, lambda own: own, carry)
        barrier, point, epsilon = self.barrier, carry.point, dtypes.epsilon(carry.x)
        local = Linearized.of(barrier, point, carry.scales)
        size = constant(barrier.size(point.x, point.duals, carry.scales))
        mu, least = constant(barrier.mean(point.products)), epsilon**2 * size

        def refined() -> tuple[Interior, Scalar, Scalar]:
            return predictor_corrector(local, mu, least, any(barrier.counts))

        def rough() -> tuple[Interior, Scalar, Scalar]:
            return *local.direction(least, refine=False), jnp.ones_like(mu)

        if any(barrier.counts) or not self.is_tall:
            direction, curvature, length = refined()
        else:
            is_sound = (carry.idle == 0) & local.system.has_sound_factor
            direction, curvature, length = either(is_sound, rough, refined)
        length = local.trusted(direction.x, constant(curvature), length)
        moved = local.moved(direction, length)
        is_finite = tree.every(jnp.isfinite, moved)
        # Without a feasible point u then grows so fast that it soon is the proof.
        growth = jnp.where(local.is_held_back(direction, carry.scales) & is_finite, 8, 1)
        step = energy(carry.scales.curvature, constant(tree.subtract(moved.x, point.x)))
        has_moved = (mu > 16 * least) & (length > _SHORT)
        if not any(barrier.counts):
            has_moved = step > epsilon * size
        return dataclasses.replace(
            carry,
            point=tree.where(is_finite, moved, point),
            scales=carry.scales._replace(steps=tree.scale(growth, carry.scales.steps)),
            time=carry.time + 1,
            idle=jnp.where(has_moved & is_finite, 0, carry.idle + 1),
        )

    def _is_at_floor(self, state: InteriorPointState) -> Flag:
        point = state.point
        return self.barrier.mean(point.products) <= dtypes.epsilon(point.x) * self.barrier.size(
            point.x, point.duals, state.scales
        )

    def leave(self, carry: InteriorPointState) -> InteriorPointState:
        slopes = self.barrier.slopes(self.barrier.splitting.images(carry.x), carry.point.duals)
        u = multiplier(self.problem, Structure(self.problem).terms, slopes)
        if not all(
            term.function.is_quadratic for term in self.barrier.splitting.terms if term.is_smooth
        ):
            scales = constant(self.barrier).scales(*constant((carry.x, carry.point.duals)))
            carry = dataclasses.replace(carry, steps=self._check_steps(scales))
        # The start keeps the multiplier that it was given, which may be optimal.
        return dataclasses.replace(carry, u=tree.where(carry.time > 0, u, carry.u))
