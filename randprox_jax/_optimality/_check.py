"""One deterministic step, which turns any state into a point with known optimality residuals."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import dtypes, tree
from .._core.numerics import safe_divide
from .._core.probes import scrambled
from .._core.sizes import finite
from .._core.types import Flag, Scalar, Step, Vector
from ..functions import Function
from ..problem import Problem
from ._offsets import beside_penalties, is_penalty, without_level

# A point counts as rounded if its entries are off by up to so many ulps.
_ULPS = 8


class Residual(NamedTuple):
    """One optimality condition.

    Attributes:
        value: what should be zero.
        terms: the size of the terms that it is made of, entry by entry.
        rounding: how much of its norm the trial step could have lost to rounding.
        noise: what the last digits of x do to its norm, below which no point can get.
    """

    value: Vector
    terms: Vector
    rounding: Scalar
    noise: Scalar | float = 0.0


class Trial(NamedTuple):
    """A point (x, u) with v = K'u, s in dg(x) and z in dh*(u), and how far it is from optimal."""

    x: Vector
    u: Vector | None
    v: Vector
    primal: Residual
    dual: Residual


class OptimalityCheck(eqx.Module):
    """Takes trial steps on one problem. With an `rtol`, offsets in the data are discounted."""

    problem: Problem
    conjugate: Function
    gradient_at_zero: Vector
    rtol: Scalar | None

    @classmethod
    def of(cls, problem: Problem, rtol: Scalar | None = None) -> "OptimalityCheck":
        gradient = problem.f.grad(tree.zeros(problem.like))
        # Zero may lie outside the domain of f.
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        return cls(problem, problem.h.conjugate().factorized(), gradient, rtol)

    def trial(
        self,
        x: Vector,
        u: Vector | None,
        v: Vector,
        gamma: Step,
        tau: Step,
        gradient_at: Callable[[Vector], Vector] | None = None,
    ) -> Trial:
        """The trial from x, u and v = K'u. Any positive steps give valid residuals.

        `gradient_at` stands in for the gradient of f.
        """
        g, K, gradient_at = self.problem.g, self.problem.K, gradient_at or self.problem.f.grad
        forward = tree.subtract_scaled(x, gamma, tree.add(gradient_at(x), v))
        x, s, dual_rounding = _prox_with_slope(g, forward, gamma)
        gradient = gradient_at(x)

        def dual(value: Vector, terms: Vector, image: Vector | None = None) -> Residual:
            # With the residual's signs, the last digits of x cannot cancel along a steep direction.
            sizes = tree.scale(_ULPS * dtypes.epsilon(x), jax.tree.map(abs, scrambled(x)))
            wobble = tree.conform(tree.scale(sizes, jax.tree.map(jnp.sign, value)), x)
            noise, h = tree.subtract(gradient_at(tree.add(x, wobble)), gradient), self.problem.h
            if image is not None and h.is_smooth:
                change = tree.subtract(h.grad(tree.add(image, K(wobble))), h.grad(image))
                noise = tree.add(noise, tree.conform(K.adjoint(change), noise))
            return Residual(value, terms, dual_rounding, finite(tree.norm(noise)))

        if not self.problem.has("h"):
            none = jnp.zeros_like(dual_rounding)
            terms = _largest(gradient, self._slope_of_data(s, v), s)
            primal = Residual(none, none, none)
            return Trial(x, tree.zeros(u), v, primal, dual(tree.add(gradient, s), terms))
        image = K(x)
        if u is None:
            # Such methods solve equality constraints, where every u has the same z.
            z, primal_rounding, summands = self.problem.h.prox(image), 0 * dual_rounding, v
        else:
            ascent = tree.add_scaled(u, tau, image)
            u, z, primal_rounding = _prox_with_slope(self.conjugate, ascent, tau)
            v, summands = K.adjoint(u), K.adjoint(scrambled(u))
        summed = K(scrambled(x))
        if self.rtol is not None:
            summed = without_level(summed, x, gradient, self.gradient_at_zero, self.rtol)
        primal_terms = _largest(image, z, summed)
        dual_terms = _largest(gradient, self._slope_of_data(s, v), s, v, summands)
        return Trial(
            x=x,
            u=u,
            v=v,
            primal=Residual(tree.subtract(image, z), primal_terms, primal_rounding),
            dual=dual(tree.add(tree.add(gradient, s), v), dual_terms, image),
        )

    def _slope_of_data(self, s: Vector, v: Vector) -> Vector:
        """grad f(0), as far as it counts beside the subgradients s of g and v of h."""
        pairs = (self.problem.g, s), (self.problem.h, v)
        subgradients = [subgradient for term, subgradient in pairs if is_penalty(term)]
        if self.rtol is None or not subgradients or not self.problem.has("f"):
            return self.gradient_at_zero
        return beside_penalties(self.gradient_at_zero, subgradients, self.rtol)

    def minimizes_terms(self, trial: Trial) -> Flag:
        """Whether x and Kx minimize the terms whose slope does not fade near a minimum.

        A step far longer than the point over the subgradient would move any other point.
        """
        problem = self.problem
        z = tree.subtract(problem.K(trial.x), trial.primal.value)

        def rests(
            function: Function, point: Vector, size: Scalar, subgradient: Vector
        ) -> Flag | bool:
            if function.is_indicator or (function.is_smooth and not function.is_affine):
                return True
            # After steps too short to show in the point, the subgradient is 0 or rounding.
            epsilon, least = dtypes.epsilon(size), float(jnp.finfo(size.dtype).tiny) ** 0.5
            moved = function.prox(
                point, size / jnp.maximum(epsilon * tree.norm(subgradient), least)
            )
            return ~(tree.norm(tree.subtract(moved, point)) > epsilon**0.5 * size)

        of_g = rests(problem.g, trial.x, tree.norm(trial.x), trial.dual.terms)
        if trial.u is None:
            return jnp.asarray(of_g)
        return jnp.logical_and(of_g, rests(problem.h, z, tree.norm(trial.primal.terms), trial.u))

    def fits_zero(self, trial: Trial) -> Flag:
        """Whether u is a subgradient of h at 0, at the scale of the trial's own primal terms.

        The domain of h must also look like a cone at that scale: a bound that near is data.
        """
        size, reach = tree.peak(trial.u), tree.peak(trial.primal.terms)
        tau = safe_divide(size, reach + trial.primal.rounding)
        moved = self.conjugate.prox(trial.u, jnp.where(tau > 0, tau, 1))
        slack, terms = dtypes.epsilon(size) ** 0.5, tree.conform(trial.primal.terms, trial.u)

        def projected(factor: Scalar) -> Vector:
            return tree.divide(self.problem.h.prox(tree.scale(factor, terms), 0.0), factor)

        rays = jax.vmap(projected)(jnp.array([1, -1, 2, -2], size.dtype))
        deviation = tree.peak(jax.tree.map(lambda ray: ray[:2] - ray[2:], rays))
        is_subgradient = tree.peak(tree.subtract(moved, trial.u)) <= slack * size
        return is_subgradient & ~(deviation > slack * reach)


def finite_objective(problem: Problem, x: Vector) -> Scalar:
    """f(x) + g(x) + h(Kx), without the indicators."""
    return problem.f(x) + problem.g.finite_part(x) + problem.h.finite_part(problem.K(x))


def _prox_with_slope(function: Function, v: Vector, step: Step) -> tuple[Vector, Vector, Scalar]:
    """The prox at v, a subgradient there, and the rounding error of that subgradient."""
    point = function.prox(v, step)
    if function.is_smooth:
        return point, function.grad(point), jnp.zeros((), dtypes.precision(v))
    # With a short step, what the step adds to v drowns in the rounding of the point.
    rounding = dtypes.epsilon(v) * tree.norm(tree.divide(point, step))
    return point, tree.divide(tree.subtract(v, point), step), rounding


def _largest(*vectors: Vector) -> Vector:
    def largest(*leaves: Array) -> Array:
        return reduce(jnp.maximum, map(jnp.abs, leaves))

    return jax.tree.map(largest, *vectors)
