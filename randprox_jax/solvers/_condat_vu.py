"""The method of Condat (2013) and Vu (2013), with stochastic gradients."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._core import dtypes, tree
from .._core.checks import Requirement
from .._core.numerics import safe_divide
from .._core.types import Numbers, Scalar, Vector
from .._core.xla.staging import jit, staged
from ..gradients import Memory
from ..problem import Problem
from ._base import Pair
from ._estimated import OVERRIDE, EstimatedGuarantee, Forward
from ._guarantee import NO_THEOREM, Guarantee
from ._whole_prox import (
    DEFAULT_COUPLING,
    Saddle,
    WholeProxSolver,
    WholeProxStepper,
    squared_norm_of,
)


class CondatVu(WholeProxSolver):
    """Primal-dual splitting that extrapolates x (form 1) or u (form 2).

        form 1:  x+ = prox_{gamma g}(x - gamma G(x) - gamma K'u)
                 u+ = prox_{tau h*}(u + tau K(2 x+ - x))
        form 2:  u+ = prox_{tau h*}(u + tau Kx)
                 x+ = prox_{gamma g}(x - gamma G(x) - gamma K'(2 u+ - u))

    It converges for 1/gamma - tau |K|^2 > L/2, which is stricter than the condition of PDDY and
    PD3O. With a gradient estimator, that difference must be at least 2 (alpha + beta delta / rho).

    Args:
        gradient: how G estimates grad f.
        gamma: the primal step. By default the difference above is L, or the estimator's least.
        tau: the dual step. By default tau |K|^2 equals that difference, or balances gamma if there
            is no f.
        form: 1 or 2.
        check_steps: set it to False to run with steps that no theorem covers.
    """

    form: int = eqx.field(default=1, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if isinstance(self.form, bool) or self.form not in (1, 2):
            raise ValueError(f"CondatVu: form must be 1 or 2, got {self.form!r}")

    @staged
    def bind(self, problem: Problem) -> "CondatVuStepper":
        self, problem = dtypes.with_precision(self, problem.dtype), problem.factorized()
        oracle = self.gradient.bind(problem)
        forward, square = Forward.of(problem, oracle), squared_norm_of(problem)
        gamma, tau = self._steps(forward, square)
        conditions = self._input_conditions(forward)
        if self.check_steps:
            # First with tau = 0, so that a gamma that no tau could save gets the blame.
            conditions += [_condition(forward, gamma, own, square) for own in (0 * tau, tau)]
        return CondatVuStepper(
            problem=problem,
            conjugate=problem.h.conjugate().factorized(),
            oracle=oracle,
            gamma=gamma,
            tau=tau,
            conditions=tuple(conditions),
            form=self.form,
        )

    def _steps(self, forward: Forward, square: Scalar) -> tuple[Scalar, Scalar]:
        """Steps that split 1/gamma into a part for f and a part for K."""
        gamma, tau, for_f = self.gamma, self.tau, 2 * forward.stiffness
        if gamma is None:
            if tau is None:
                tau = jnp.where(for_f > 0, for_f, jnp.sqrt(square)) / square
            return 1 / (for_f + tau * square / DEFAULT_COUPLING), tau
        if tau is None:
            # A long gamma leaves f less than its default, and then K gets half of what is spare.
            for_K = jnp.maximum(1 / gamma - for_f, (1 / gamma - _least_room(forward)) / 2)
            # Where nothing is known to be spare, no theorem applies, and an even split will do.
            for_K = jnp.where(for_K > 0, for_K, 1 / (2 * gamma))
            tau = DEFAULT_COUPLING * for_K / square
        return gamma, tau


def _least_room(forward: Forward) -> Scalar:
    """What 1/gamma - tau |K|^2 must exceed."""
    return forward.stiffness * (1 if forward.bounds is None else 2)


def _condition(forward: Forward, gamma: Scalar, tau: Scalar, square: Scalar) -> Requirement:
    least = jnp.where(forward.stiffness == jnp.inf, 0, _least_room(forward))
    room = 1 / gamma - tau * square
    # An estimator's bound may be attained.
    slack = 0 if forward.bounds is None else 16 * dtypes.epsilon(gamma) / gamma
    message = (
        "CondatVu needs 1/gamma - tau |K|^2 above {}, but with gamma = {} and tau = {} it is {}. "
        f"PDDY and PD3O allow longer steps. {OVERRIDE}"
    )
    holds = ~((room + slack <= least) | (room <= 0))
    return Requirement(holds, message, least, gamma, tau, room)


class CondatVuState(eqx.Module):
    """The point x, the multiplier u, the cache v = K'u, and the gradient estimator's memory."""

    x: Vector
    u: Vector
    v: Vector
    memory: Memory


class CondatVuStepper(WholeProxStepper):
    """Condat-Vu on one problem."""

    form: int = eqx.field(static=True)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> CondatVuState:
        x, u = self.problem.start(x0, u0)
        return CondatVuState(x, u, self.problem.K.adjoint(u), self.oracle.init(x))

    def move(self, state: CondatVuState, gradient: Vector) -> CondatVuState:
        def primal_step(v: Vector) -> Vector:
            forward = tree.subtract_scaled(state.x, self.gamma, tree.add(gradient, v))
            return self.problem.g.prox(forward, self.gamma)

        if self.form == 1:
            x = primal_step(state.v)
            u, v = self.dual_step(state.u, _reflected(state.x, x))
        else:
            u, v = self.dual_step(state.u, state.x)
            x = primal_step(_reflected(state.v, v))
        return CondatVuState(x, u, v, state.memory)

    def guarantee(self, solution: Pair) -> Guarantee:
        return CondatVuGuarantee.of(self, *self.problem.start(solution.x, solution.u))


def _reflected(old: Vector, new: Vector) -> Vector:
    """2 new - old."""
    return tree.add(new, tree.subtract(new, old))


class CondatVuGuarantee(EstimatedGuarantee):
    """V = |x - x*|^2 / gamma + |u - u*|^2 / tau -+ 2 <K(x - x*), u - u*> + eta step sigma2.

    The sign is minus for form 1, and step = 1 / (1/gamma - tau |K|^2).
    """

    stepper: CondatVuStepper
    saddle: Saddle
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    share: Scalar
    memory_weight: Scalar

    theorems: ClassVar[tuple[str, ...]] = (
        NO_THEOREM,
        "No linear rate. V does not grow on average, and the primal-dual gap at the mean iterate "
        "falls as 1/t (Condat 2013, Vu 2013).",
    )

    @staticmethod
    @jit
    def of(stepper: CondatVuStepper, x: Vector, u: Vector) -> "CondatVuGuarantee":
        problem, oracle = stepper.problem, stepper.oracle
        forward, square = Forward.of(problem, oracle), squared_norm_of(problem)
        step = safe_divide(1, 1 / stepper.gamma - stepper.tau * square)
        is_safe = (step > 0) & (forward.share(step) > 0) & (not oracle.has_schedule)
        return CondatVuGuarantee(
            stepper=stepper,
            saddle=Saddle.of(problem, x, u),
            theorem=is_safe.astype(int),
            rate=jnp.ones_like(step),
            noise=jnp.maximum(step, 0) * oracle.noise(x),
            share=forward.share(step),
            memory_weight=forward.eta(step, False) * step,
        )

    def lyapunov(self, state: CondatVuState) -> Scalar:
        stepper = self.stepper
        x, u = tree.subtract(state.x, self.saddle.x), tree.subtract(state.u, self.saddle.u)
        apart = tree.squared_norm(x) / stepper.gamma + tree.squared_norm(u) / stepper.tau
        mixed = (-2 if stepper.form == 1 else 2) * tree.inner(stepper.problem.K(x), u)
        memory = stepper.oracle.memory_error(state.memory, self.saddle.x)
        return apart + mixed + self.memory_weight * memory

    def descent(self, state: CondatVuState, following: CondatVuState) -> Scalar:
        gap = self.saddle.gap(self.stepper.problem, self.share, state.x, following.x, following.u)
        return jnp.where(self.theorem > 0, gap, 0)

    def coordinates(self, state: CondatVuState) -> tuple[Vector, Vector, PyTree]:
        """x, u and the free part of the estimator's memory."""
        return state.x, state.u, self.stepper.oracle.coordinates(state.memory)

    def state(self, coordinates: tuple[Vector, Vector, PyTree]) -> CondatVuState:
        stepper, (x, u, free) = self.stepper, coordinates
        return CondatVuState(x, u, stepper.problem.K.adjoint(u), stepper.oracle.memory(free))
