"""PD3O (Yan, 2018), with the stochastic gradients of Salim, Condat, Mishchenko and Richtarik."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from .._core import tree
from .._core.checks import Requirement
from .._core.dtypes import with_precision
from .._core.types import Numbers, Scalar, Vector
from .._core.xla.staging import jit, staged
from ..gradients import Memory, term_count
from ..problem import Blocks, Problem
from ..randomizers import Identity
from ._base import Pair
from ._estimated import OVERRIDE, EstimatedGuarantee
from ._guarantee import NO_THEOREM, Guarantee
from ._randprox._guarantee import has_range_basis, weighted_range
from ._randprox._steps import default_gamma, gamma_beside_tau
from ._randprox._theory import Constants
from ._whole_prox import (
    DEFAULT_COUPLING,
    Saddle,
    WholeProxSolver,
    WholeProxStepper,
    squared_norm_of,
)
from ._work import Work

_NONE, _CONVEX, _SMOOTH, _COUPLED = range(4)


class PD3O(WholeProxSolver):
    """Primal-dual three-operator splitting. Unlike PDDY's, its x always lies in the domain of g.

        x = prox_{gamma g}(p),      w = x - gamma G(x)
        u <- prox_{tau h*}(u + tau K(w + x - p - gamma K'u))
        p <- w - gamma K'u

    It converges for gamma < 2/L and gamma tau |K|^2 < 1. With a gradient estimator,
    1 / (alpha + beta delta / rho) takes the place of 2/L.

    Args:
        gradient: how G estimates grad f.
        gamma: the primal step. By default half its limit, or as for PDDY if the rate is linear.
        tau: the dual step. By default gamma tau |K|^2 = 0.999.
        check_steps: set it to False to run with steps that no theorem covers.
    """

    @staged
    def bind(self, problem: Problem) -> "PD3OStepper":
        self, problem = with_precision(self, problem.dtype), problem.factorized()
        blocks, oracle = Blocks(problem), self.gradient.bind(problem)
        constants = Constants.of(blocks, Identity(), oracle)
        # Only a smooth g lets the strong convexity of h* give a linear rate.
        usable = jnp.where(problem.g.smoothness < jnp.inf, constants.mu_conjugate, 0)
        constants, square = constants._replace(mu_conjugate=usable), squared_norm_of(problem)
        gamma, tau, product = self.gamma, self.tau, DEFAULT_COUPLING / square
        conditions = self._input_conditions(constants.forward)
        if gamma is None and tau is not None:
            gamma = gamma_beside_tau(blocks, constants, tau / product)
        if gamma is None:
            gamma = default_gamma(blocks, Identity(), constants, product)
        tau = product / gamma if tau is None else tau
        if self.check_steps:
            conditions += [constants.forward.condition(gamma), _dual_condition(gamma, tau, square)]
        return PD3OStepper(
            problem=problem,
            conjugate=problem.h.conjugate().factorized(),
            oracle=oracle,
            gamma=gamma,
            tau=tau,
            conditions=tuple(conditions),
        )


def _dual_condition(gamma: Scalar, tau: Scalar, square: Scalar) -> Requirement:
    message = (
        "tau is {}, but with gamma = {} it must be below {}: the theory needs "
        f"gamma tau |K|^2 < 1. {OVERRIDE}"
    )
    return Requirement(~(gamma * tau * square >= 1), message, tau, gamma, 1 / (gamma * square))


class PD3OState(eqx.Module):
    """x, u, the cache v = K'u, the estimator's memory, and the subgradient of g at x.

    p = x + gamma slope. Kept in two parts, it follows a change of gamma.
    """

    x: Vector
    u: Vector
    v: Vector
    slope: Vector
    memory: Memory


class PD3OStepper(WholeProxStepper):
    """PD3O on one problem."""

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> PD3OState:
        """The state at p = x0 - gamma (grad f(x0) + K'u0), so that a solution stays one.

        Without g, p = x0.
        """
        p, u = self.problem.start(x0, u0)
        v = self.problem.K.adjoint(u)
        if self.problem.has("g"):
            p = tree.subtract_scaled(p, self.gamma, tree.add(self.problem.f.grad(p), v))
        x, slope = self.split(p)
        return PD3OState(x, u, v, slope, self.oracle.init(x))

    @property
    def initial_work(self) -> Work:
        own = term_count(self.problem.f, self.problem.like) * self.problem.has("g")
        return Work(0, own + self.oracle.initial_evaluations)

    def split(self, p: Vector) -> tuple[Vector, Vector]:
        """x = prox_{gamma g}(p), and (p - x) / gamma."""
        x = self.problem.g.prox(p, self.gamma)
        return x, tree.divide(tree.subtract(p, x), self.gamma)

    def move(self, state: PD3OState, gradient: Vector) -> PD3OState:
        w = tree.subtract_scaled(state.x, self.gamma, gradient)
        ahead = tree.subtract_scaled(w, self.gamma, tree.add(state.slope, state.v))
        u, v = self.dual_step(state.u, ahead)
        x, slope = self.split(tree.subtract_scaled(w, self.gamma, v))
        return PD3OState(x, u, v, slope, state.memory)

    def guarantee(self, solution: Pair) -> Guarantee:
        return PD3OGuarantee.of(self, *self.problem.start(solution.x, solution.u))


class PD3OGuarantee(EstimatedGuarantee):
    """V = |p - p*|^2 + a |u - u*|_P^2 + eta gamma^2 sigma2.

    Here |u|_P^2 = (gamma / tau) |u|^2 - gamma^2 |K'u|^2, and a = 1 without a linear rate. For
    linear constraints, u - u* counts only along the range of K.
    """

    stepper: PD3OStepper
    saddle: Saddle
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar
    share: Scalar
    dual_weight: Scalar
    memory_weight: Scalar
    range_basis: Float[Array, "m rank"] | None

    theorems: ClassVar[tuple[str, ...]] = (
        NO_THEOREM,
        "No linear rate. V does not grow on average, and the primal-dual gap at the mean iterate "
        "falls as 1/t (Dualize, Split, Randomize, Theorem 5.1).",
        "Linear rate: f or g is strongly convex, and g and h are smooth (Dualize, Split, "
        "Randomize, Theorem B.1).",
        "Linear rate: f is strongly convex, g is absent, and the constraints are linear or K has "
        "full row rank (Dualize, Split, Randomize, Theorem 6.2).",
    )

    @staticmethod
    @jit
    def of(stepper: PD3OStepper, x: Vector, u: Vector) -> "PD3OGuarantee":
        problem, gamma, tau = stepper.problem, stepper.gamma, stepper.tau
        blocks = Blocks(problem)
        constants = Constants.of(blocks, Identity(), stepper.oracle)
        forward, basis, coupling = constants.forward, None, constants.coupling
        if has_range_basis(blocks):
            basis, coupling = weighted_range(blocks, jnp.ones_like(tau))
        strength = tau * (2 * constants.finite_mu_conjugate(tau) + gamma * coupling)
        primal_gap = forward.gap(gamma) + 2 * gamma * constants.mu_g
        primal_gap /= (1 + gamma * problem.g.smoothness) ** 2
        gap = jnp.minimum(
            jnp.minimum(primal_gap, forward.memory_gap(gamma)), strength / (1 + strength)
        )
        is_safe = _dual_condition(gamma, tau, squared_norm_of(problem)).holds
        is_safe &= not stepper.oracle.has_schedule
        is_linear, share = is_safe & (gap > 0), forward.share(gamma)
        linear = jnp.where(constants.mu_conjugate > 0, _SMOOTH, _COUPLED)
        return PD3OGuarantee(
            stepper=stepper,
            saddle=Saddle.of(problem, x, u),
            theorem=jnp.select([is_linear, is_safe & (share > 0)], [linear, _CONVEX], _NONE),
            rate=jnp.where(is_linear, 1 - gap, 1).astype(gamma.dtype),
            noise=gamma**2 * stepper.oracle.noise(x),
            share=share,
            dual_weight=jnp.where(is_linear, 1 + strength, 1),
            memory_weight=forward.eta(gamma, is_linear) * gamma**2,
            range_basis=basis,
        )

    def lyapunov(self, state: PD3OState) -> Scalar:
        stepper, saddle, gamma = self.stepper, self.saddle, self.stepper.gamma
        primal = tree.add_scaled(
            tree.subtract(state.x, saddle.x), gamma, tree.subtract(state.slope, saddle.slope)
        )
        error = tree.subtract(state.u, saddle.u)
        dual = -(gamma**2) * tree.squared_norm(stepper.problem.K.adjoint(error))
        if self.range_basis is not None:
            error = jnp.matmul(ravel_pytree(error)[0], self.range_basis, precision="highest")
        dual += gamma / stepper.tau * tree.squared_norm(error)
        memory = stepper.oracle.memory_error(state.memory, saddle.x)
        return tree.squared_norm(primal) + self.dual_weight * dual + self.memory_weight * memory

    def descent(self, state: PD3OState, following: PD3OState) -> Scalar:
        gap = self.saddle.gap(self.stepper.problem, self.share, state.x, state.x, following.u)
        return jnp.where(self.theorem == _CONVEX, self.stepper.gamma * gap, 0)

    def coordinates(self, state: PD3OState) -> tuple[Vector, Vector, PyTree]:
        """p, u and the free part of the estimator's memory."""
        p = tree.add_scaled(state.x, self.stepper.gamma, state.slope)
        return p, state.u, self.stepper.oracle.coordinates(state.memory)

    def state(self, coordinates: tuple[Vector, Vector, PyTree]) -> PD3OState:
        stepper, (p, u, free) = self.stepper, coordinates
        x, slope = stepper.split(p)
        return PD3OState(x, u, stepper.problem.K.adjoint(u), slope, stepper.oracle.memory(free))
