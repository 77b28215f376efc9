"""A proximal interior-point method on the host: Mehrotra's steps on a sparse factorization."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._optimality import Interior, sparse
from ...problem import FlatProgram, HostVector, Problem
from ._mehrotra import predictor_corrector

# A shorter step gets nowhere. After so many of them the method starts anew, further inside.
_SHORT, _JAMMED, _MOST_STARTS = 0.02, 8, 3
# A cold start has products this many times its size. Too large a start costs a step or two, and
# too small a one tens of steps.
_DEPTH = 1e4
# The balance of x and u stays within this factor of that at the start.
_MOST_IMBALANCE = 1e3
# The proximal terms keep multipliers bounded where no point is strictly feasible. They shrink by
# this factor whenever they hold a step back.
_PROXIMAL, _LEAST_PROXIMAL, _RELAXATION = 1e-10, 1e-22, 30


class SparseState(NamedTuple):
    """An interior point.

    Attributes:
        balances: the ratio of subgradients to x at the start, and now.
        idle: the steps since one got anywhere.
        starts: 0 until the first step has moved the point inside; then 1 plus the cold starts.
    """

    point: Interior
    balances: HostVector
    proximal: Any
    idle: Any
    starts: Any


class SparseInteriorPoint:
    """The method on one problem. It is no `Stepper`: its steps run in NumPy, in float64."""

    method_name = "sparse interior point"

    def __init__(self, problem: Problem, flat: FlatProgram, reason: str):
        self.problem, self.reason = problem, reason
        with np.errstate(all="ignore"):
            self.program = sparse.Presolved(flat)
        self._latest: sparse.SparseStep | None = None

    def init(self, x: HostVector, duals: HostVector) -> SparseState:
        program = self.program
        widths = np.nan_to_num(program.bounds[0] - program.bounds[1], posinf=0) / 2
        balance = program.balance(x, np.maximum(abs(duals), widths))
        if not 0 < balance < np.inf:
            # The centers then tell how large x may be.
            reach = program.reach(program.unit_steps)
            balance = program.balance(np.sqrt(reach / program.columns), widths) or 1.0
        return _state(Interior(x, duals, *np.ones((2, 2, len(duals)))), balance, 0)

    def steps_to_check(self, state: SparseState) -> int:
        """A check costs half a step, and few cold starts end within eight."""
        is_cold = state.starts == 0 and not _is_warm(state) and self.program.is_bounded.any()
        return 8 if is_cold else 2

    def scales(self, state: SparseState) -> sparse.HostScales:
        return self.program.scales(state.balances[1])

    def linearized(self, state: SparseState) -> sparse.SparseStep:
        """The Newton system at the state, which is first moved inside if it has to be."""
        if self._latest is None or self._latest.point is not state.point:
            point = state.point if state.starts else self._warm(state).point
            scales = self.scales(state)
            self._latest = sparse.SparseStep(self.program, point, scales, state.proximal)
        return self._latest

    def step(self, state: SparseState) -> SparseState:
        program = self.program
        if state.starts == 0 and _is_warm(state):
            state = self._warm(state)
        elif state.starts == 0 or (self._is_jammed(state) and state.starts <= _MOST_STARTS):
            state = self._cold(state)
        local, mu = self.linearized(state), program.mean(state.point.products)
        least = sparse.EPSILON**2 * sparse.size(state.point, local.scales)
        direction, _, length = predictor_corrector(local, mu, least, program.is_bounded.any())
        point = local.moved(direction, length)
        if not all(math.isfinite(part.sum()) for part in point):
            return state._replace(idle=state.idle + _JAMMED)
        first, balance = state.balances[0], program.balance(point.x, point.duals)
        balance = np.fmin(np.fmax(balance, first / _MOST_IMBALANCE), first * _MOST_IMBALANCE)
        proximal = state.proximal / (_RELAXATION if local.is_held_back(direction) else 1)
        return state._replace(
            point=point,
            balances=np.array([first, balance]),
            proximal=np.maximum(proximal, _LEAST_PROXIMAL),
            idle=(state.idle + 1) * (length <= _SHORT or mu <= 16 * least),
        )

    def _is_jammed(self, state: SparseState) -> bool:
        if state.idle < _JAMMED:
            return False
        floor = sparse.EPSILON * sparse.size(state.point, self.scales(state))
        return state.starts == 1 or self.program.mean(state.point.products) > floor

    def _cold(self, state: SparseState) -> SparseState:
        """Mehrotra's start: x and u each meet their equations, and are otherwise short."""
        program, first = self.program, state.balances[0]
        scales, x, duals = program.scales(first), 0 * program.q, 0 * program.center
        # A bound that is far beyond the others, and that zero meets, must not pull x toward it.
        far = np.where(program.clipped(-program.center) == 0, scales.steps * program.center**2, 0)
        far /= _DEPTH * program.reach(scales.steps)
        walls = np.where(program.is_bounded, (1 + far) / scales.steps, 0)
        zero = Interior(x, duals, np.ones_like(walls), walls)
        local, self._latest = sparse.SparseStep(program, zero, scales, _PROXIMAL**0.8), None
        x = local.newton(x, -program.center, np.inf)[0]
        duals = local.newton(program.P @ x + program.q, duals, np.inf)[1]
        balance = program.balance(x, duals)
        balance = balance if 0 < balance < np.inf else first
        scales = program.scales(balance)
        offset, sigma = self._offset(x, duals, scales)
        outside = sigma * offset**2 * (program.clipped(offset) != 0)
        outside += (duals - program.clipped(duals)) ** 2 / sigma
        worst = np.max(outside, where=program.is_bounded.any(axis=0), initial=0)
        starts = max(state.starts, 1)
        mu = _DEPTH**starts * max(sparse.size(zero._replace(x=x, duals=duals), scales), worst)
        point = program.inside(x, duals, program.clipped(duals) + sigma * offset, sigma, mu or 1.0)
        return _state(point, balance, starts + 1)

    def _warm(self, state: SparseState) -> SparseState:
        """A point near the state's, as far inside as its residuals call for."""
        program, scales, (x, duals, *_) = self.program, self.scales(state), state.point
        offset, sigma = self._offset(x, duals, scales)
        ahead = duals + sigma * offset
        error = np.sum(program.gradient(x, duals) ** 2 / scales.curvature)
        error += np.sum(abs((program.clipped(ahead) - duals) * offset))
        mu = program.depth(error / max(len(duals), 1), sparse.size(state.point, scales))
        return _state(program.inside(x, duals, ahead, sigma, mu), state.balances[0], 1)

    def _offset(
        self, x: HostVector, duals: HostVector, scales: sparse.HostScales
    ) -> tuple[HostVector, HostVector]:
        """Its product with the second result is a proximal step of the duals."""
        program = self.program
        offset = program.image(x) - program.center - program.curvature * duals
        return offset, scales.steps / (1 + scales.steps * program.curvature)


def _is_warm(state: SparseState) -> bool:
    return state.point.x.any() and state.point.duals.any()


def _state(point: Interior, balance: float, starts: int) -> SparseState:
    balances = np.full(2, balance)
    return SparseState(point, balances, np.float64(_PROXIMAL), np.int32(0), np.int32(starts))
