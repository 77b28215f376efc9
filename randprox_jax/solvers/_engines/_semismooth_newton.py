"""The method of multipliers with semismooth Newton steps, for terms with any prox."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core import tree
from ..._core.checks import derived
from ..._core.derivatives import constant
from ..._core.draws import Draw
from ..._core.types import Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.batching import either
from ..._optimality import Barrier, Iterate, Lagrangian, Products, Scales
from ...problem import Problem, Structure
from ._second_order import SecondOrder, primal_step

_FIRST_PENALTY, _FIRST_DAMPING = 1.0, 1e-4
# The curvature is at least this share of the one that the bounds and centers of pieces suggest.
_FAINT = 1e-4


class SemismoothNewtonState(eqx.Module):
    """The iterate, and the user's multiplier there."""

    iterate: Iterate
    u: Vector
    time: Index
    idle: Index

    @property
    def x(self) -> Vector:
        return self.iterate.x


class _Carry(NamedTuple):
    """The products that the last step ended with, and whether the next may start from them."""

    state: SemismoothNewtonState
    products: Products | None
    are_current: Flag


class SemismoothNewton(SecondOrder):
    """A step is one Newton step on the augmented Lagrangian. Its step sizes are in its state."""

    problem: Problem
    gamma: Scalar
    tau: Scalar
    lagrangian: Lagrangian = derived()

    method_name = "semismooth Newton"

    @classmethod
    def of(cls, problem: Problem, keep: bool = True) -> "SemismoothNewton":
        """Without `keep`, nothing is spent on Hessians before the first step."""
        problem, one = problem.factorized(), jnp.ones((), problem.dtype)
        return cls(problem, one, one, Lagrangian.of(problem, True, keep))

    def trial_steps(self, state: SemismoothNewtonState) -> tuple[Step, Step]:
        scales = state.iterate.scales
        tau = self.lagrangian.dual(self.problem, scales.steps, self.tau)
        return primal_step(self.problem, scales.curvature), tau

    def steps_to_check(self, done: Index) -> Scalar:
        if not self.is_tall:
            return super().steps_to_check(done)
        # A check then costs about a step, and a solve takes tens of them.
        return jnp.where(done == 0, 8, jnp.sqrt(done))

    def can_recover(self, state: SemismoothNewtonState) -> Flag:
        return tree.every(jnp.isfinite, (state.x, state.iterate.slopes))

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> SemismoothNewtonState:
        x, u = self.problem.start(x0, u0)
        multipliers = self.lagrangian.multipliers(self.problem, x, u)
        iterate = Iterate.at(self.lagrangian, x, multipliers, _FIRST_PENALTY, _FIRST_DAMPING)
        if Structure(self.problem).is_piecewise:
            iterate = iterate._replace(scales=self._floored(*constant((iterate.scales, x, u))))
        return SemismoothNewtonState(iterate, u, jnp.int32(0), jnp.int32(0))

    def _floored(self, scales: Scales, x: Vector, u: Vector) -> Scales:
        """A faint ridge would set a penalty too small to catch up. The pieces know a scale too."""
        problem, terms = constant((self.problem, self.lagrangian.splitting.terms))
        barrier = Barrier.of(Structure(problem), keep=False)
        least = tree.scale(_FAINT, barrier.scales(x, barrier.duals(problem, x, u)).curvature)
        curvature = jax.tree.map(jnp.maximum, scales.curvature, least)
        steps = tuple(term.row_steps(curvature) for term in terms)
        return scales._replace(curvature=curvature, steps=steps)

    def resume(self, state: SemismoothNewtonState) -> SemismoothNewtonState:
        return self.init(state.x, state.u)

    def apply(self, state: SemismoothNewtonState, draw: Draw) -> SemismoothNewtonState:
        return self.leave(self.update(self.enter(state), draw))

    def enter(self, state: SemismoothNewtonState) -> _Carry:
        products = None
        if self.is_tall:
            products = tree.zeros(jax.eval_shape(self._products, state.iterate))
        return _Carry(state, products, jnp.array(False))

    def leave(self, carry: _Carry) -> SemismoothNewtonState:
        return carry.state

    def _products(self, iterate: Iterate) -> Products:
        return self.lagrangian.products(iterate.x, iterate.anchors, iterate.sigmas)

    def update(self, carry: _Carry, draw: Draw) -> _Carry:
        state, is_rough, known = carry.state, None, None
        if self.is_tall:
            is_rough = state.idle == 0
            known = either(
                ~carry.are_current, lambda: self._products(state.iterate), lambda: carry.products
            )
        iterate, move, distance = state.iterate.improved(self.lagrangian, None, is_rough, known)
        is_finite = tree.every(jnp.isfinite, (iterate.x, iterate.slopes))
        iterate = tree.where(is_finite, iterate, state.iterate)
        has_moved = is_finite & (move.gain + distance > 64 * move.noise)
        u = self.lagrangian.dual(self.problem, iterate.slopes, state.u)
        idle = jnp.where(has_moved, 0, state.idle + 1)
        state = SemismoothNewtonState(iterate, u, state.time + 1, idle)
        # Updated products drift by rounding, which only a rough step can ignore.
        products = move.products if self.is_tall else None
        return _Carry(state, products, has_moved & (iterate.inner_steps > 0))
