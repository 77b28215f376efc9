"""Theorems in the form that their papers give, where `guarantee` states another."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

import randprox_jax as rp


def squares(a):
    return jnp.sum(a**2)


def divergence(function, x, center, slope):
    return function.finite_part(x) - function.finite_part(center) - slope @ (x - center)


def gap(problem, solution, x, s, u):
    """D_f(x) + D_g(s) + D_h*(u)."""
    f, K, center = problem.f, problem.K, solution.x
    return (
        divergence(f, x, center, f.grad(center))
        + divergence(problem.g, s, center, -f.grad(center) - K.adjoint(solution.u))
        + divergence(problem.h.conjugate(), u, solution.u, K(center))
    )


class HalfStepState(eqx.Module):
    p: Any
    x: Any
    u: Any
    memory: Any


class HalfStep(rp.Stepper):
    """The library's PDDY, cut half a step earlier, as "Dualize, Split, Randomize" has it."""

    inner: Any
    problem = property(lambda self: self.inner.problem)
    gamma = property(lambda self: self.inner.gamma)
    tau = property(lambda self: self.inner.tau)

    def at(self, p, u, memory):
        return HalfStepState(p, p - self.gamma * self.problem.K.adjoint(u), u, memory)

    def init(self, x0=None, u0=None):
        state = self.inner.init(x0, u0)
        return self.at(state.x + self.gamma * state.v, state.u, state.memory)

    def draw(self, key):
        return self.inner.draw(key)

    def outcomes(self):
        return self.inner.outcomes()

    def apply(self, state, draw):
        u = self.problem.h.conjugate().prox(state.u + self.tau * self.problem.K(state.x), self.tau)
        middle = self.inner.init(self.at(state.p, u, ()).x, u)
        after = self.inner.apply(type(middle)(middle.x, u, middle.v, state.memory), draw)
        return self.at(after.x + self.gamma * after.v, u, after.memory)

    def trial_points(self, state, following):
        """The x and the s of the step between two states."""
        x = self.at(state.p, following.u, ()).x
        return x, following.p - state.p + x

    def guarantee(self, solution):
        problem, gamma = self.problem, self.gamma
        _, beta, rho, _ = self.inner.oracle.bounds
        mu_g, mu_conjugate = problem.g.strong_convexity, problem.h.conjugate().strong_convexity
        is_linear = mu_g * mu_conjugate > 0
        e = mu_conjugate - gamma**2 * problem.K.norm() ** 2 * mu_g
        weights = 1 + gamma * mu_g, 1 + 2 * self.tau * e, (1 + is_linear) * beta / rho * gamma**2
        rate = jnp.max(jnp.array([1 / weights[0], 1 / weights[1], 1 - rho / 2]))
        return HalfStepGuarantee(self, solution, weights, 1 + jnp.int32(is_linear), rate, 0 * rate)


class HalfStepGuarantee(rp.Guarantee):
    stepper: HalfStep
    solution: Any
    weights: Any
    theorem: Any
    rate: Any
    noise: Any
    theorems: ClassVar = ("", "No linear rate (Theorem 5.2)", "Linear rate (Theorem B.2)")

    def lyapunov(self, state):
        stepper, (x, u) = self.stepper, self.solution
        gamma, adjoint = stepper.gamma, stepper.problem.K.adjoint
        primal = squares(state.p - x - gamma * adjoint(u))
        dual = gamma / stepper.tau * squares(state.u - u) - squares(gamma * adjoint(state.u - u))
        parts = primal, dual, stepper.inner.oracle.memory_error(state.memory, x)
        return sum(weight * part for weight, part in zip(self.weights, parts, strict=True))

    def descent(self, state, following):
        stepper = self.stepper
        points = stepper.trial_points(state, following)
        lost = stepper.gamma * gap(stepper.problem, self.solution, *points, following.u)
        return jnp.where(self.theorem == 1, lost, 0)

    def coordinates(self, state):
        return state.p, state.u, self.stepper.inner.oracle.coordinates(state.memory)

    def state(self, coordinates):
        p, u, free = coordinates
        return self.stepper.at(p, u, self.stepper.inner.oracle.memory(free))


def half_step(problem, multiple):
    """The paper's PDDY with SAGA, at gamma = 1 / (multiple L_max) and gamma tau |K|^2 = 0.999."""
    gamma = 1 / (multiple * rp.gradients.SAGA().bind(problem).term_smoothness)
    tau = 0.999 / (gamma * problem.K.norm() ** 2)
    return HalfStep(rp.PDDY(gradient=rp.gradients.SAGA(), gamma=gamma, tau=tau).bind(problem))


def sdm_theorem_6():
    """An instance, and the Psi and the rate of SDM's Theorem 6 as printed."""
    smoothness, p, gamma = jnp.array([0.01, 0.09]), jnp.array([0.1, 0.9]), 1.0
    square = rp.functions.SquaredNorm
    problem = rp.Problem(square(), h=square(smoothness), K=jnp.ones((2, 1)))
    c = jnp.min(p / (gamma * smoothness))

    def lyapunov(state, solution):
        dual = jnp.sum((gamma / p * (state.u - solution.u)) ** 2)
        return squares(state.x - solution.x) + (1 + c) * dual

    solver = rp.SDM(rp.randomizers.Importance(p), gamma=gamma)
    return problem, solver, {"lyapunov": lyapunov, "rate": 1 - c / (len(p) * (1 + c))}


def coordinate_theorem_4(modulus=1.4):
    """An instance, and the rate 1 - e/n of the coordinate paper's Theorem 4 as printed."""
    mu_g = mu_h = modulus
    square = rp.functions.SquaredNorm
    problem = rp.Problem(g=square(2 * mu_g), h=square(0.5 / mu_h), K=jnp.ones((1, 1)))
    e = 2 * mu_g * mu_h / (2 * mu_g + mu_h)
    return problem, rp.CoordinatePrimalDual(gamma=0.5, tau=0.5), {"rate": 1 - e}
