"""What the implicit rule needs of a problem, and the steps that it takes on it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Index, Scalar, Vector
from ...functions import Function
from ...problem import Problem
from ._minres import minres
from ._system import Pair, irregular

_POWER_STEPS = 6
# A vector counts as more than the error of the solve if it is this many times its residual.
_ABOVE_NOISE = 100


class Steps(NamedTuple):
    """gamma and tau. The optimality conditions hold for any, so they carry no derivative."""

    gamma: Scalar
    tau: Scalar


class Conditions(eqx.Module):
    """A problem as three functions, whose leaves are all the arrays that it holds or closes over.

    Attributes:
        field: (x, u) -> (grad f(x) + K'u, -Kx).
        prox: (p, q), steps -> (prox_{gamma g}(p), prox_{tau h*}(q)).
        value: (x, u), p, steps -> the augmented Lagrangian, up to terms that the problem does not
            enter. Its partial derivative in the problem is the derivative of the optimal value.
        convexity: the strong convexity of g.
    """

    field: Callable[[Pair], Pair]
    prox: Callable[[Pair, Steps], Pair]
    value: Callable[[Pair, Vector, Steps], Scalar]
    convexity: Scalar

    @classmethod
    def of(cls, problem: Problem) -> "Conditions":
        w, steps = problem.start(), Steps(*jnp.ones(2, problem.dtype))
        return cls(
            eqx.filter_closure_convert(partial(_field, problem), w),
            eqx.filter_closure_convert(partial(_prox, problem), w, steps),
            eqx.filter_closure_convert(partial(_value, problem), w, w[0], steps),
            lax.stop_gradient(jnp.asarray(problem.g.strong_convexity, problem.dtype)),
        )

    def multiplier(self, x: Vector, v: Vector, zero: Vector, rtol: Scalar) -> tuple[Vector, Flag]:
        """The shortest u with K'u = v, and whether it was found."""
        _, field = jax.linearize(self.field, (x, zero))

        def image(x: Vector) -> Vector:
            return tree.scale(-1, field((x, zero))[1])

        def adjoint(u: Vector) -> Vector:
            return field((tree.zeros(x), u))[0]

        square = _largest_eigenvalue(lambda u: image(adjoint(u)), zero)
        b = tree.scale(safe_divide(1, square), image(v))
        aim = 8 * dtypes.epsilon(v) * tree.norm(b)
        u = minres(lambda u: tree.divide(image(adjoint(u)), square), b, aim, 64 * aim, 100_000).y
        error = tree.norm(tree.subtract(adjoint(u), v))
        return u, error <= jnp.maximum(rtol, dtypes.epsilon(v) ** 0.5) * tree.norm(v) * 10

    def steps(self, w: Pair, primal_residual: Scalar, dual_residual: Scalar) -> Steps:
        """Steps that suit the problem at w, from its curvature there and the sizes of x and u.

        They balance the linearized conditions, and keep the error in w from moving a prox far.
        """
        (x, u), (no_x, no_u) = w, tree.zeros(w)
        (force, _), field = jax.linearize(self.field, w)
        curvature = _largest_eigenvalue(lambda x: field((x, no_u))[0], x)
        square = _largest_eigenvalue(lambda x: field((no_x, field((x, no_u))[1]))[0], x)
        norm, curvature = jnp.sqrt(square), jnp.maximum(curvature, self.convexity)
        force = jnp.maximum(tree.norm(force), norm * tree.norm(u))
        is_noise = (force <= _ABOVE_NOISE * dual_residual) | (
            norm * tree.norm(x) < _ABOVE_NOISE * primal_residual
        )
        ratio = jnp.where(is_noise, 0, safe_divide(force, tree.norm(x)))
        stiffness = jnp.where(curvature > 0, jnp.maximum(curvature, ratio / 100), ratio)
        stiffness = jnp.where(stiffness > 0, stiffness, jnp.where(norm > 0, norm, 1))
        steps = 1 / stiffness, safe_divide(stiffness, square, stiffness)
        # With powers of 4, a change to units of their roots does not round.
        exponents = (2 * jnp.floor(jnp.log2(step) / 2 + 0.1).astype(jnp.int32) for step in steps)
        return Steps(*(jnp.ldexp(jnp.ones_like(norm), exponent) for exponent in exponents))

    def correction(self, w: Pair, steps: Steps, rtol: Scalar) -> Pair:
        """What to add to w - steps * field(w) for its prox to be w, despite the error in w.

        One pair of steps cannot be short enough for every entry of a badly scaled problem. But x
        and u came out of proxes, so they lie exactly on their faces, and a far shorter step finds
        the subgradients there. Its rounding is kept only if it does less harm than that error.
        """
        epsilon = dtypes.epsilon(w)
        share = jnp.clip(10 * epsilon / rtol, epsilon**0.5, 1)
        plain = tree.scale((-steps.gamma, -steps.tau), self.field(w))
        near = tree.add_scaled(w, share, plain)
        landed = self.prox(near, Steps(share * steps.gamma, share * steps.tau))
        found = tree.divide(tree.subtract(near, landed), share)

        def surer(found: Array, plain: Array, w: Array) -> Array:
            # A difference within that rounding is noise, and can be all of a small term's move.
            return jnp.where(abs(found - plain) > 4 * epsilon / share * abs(w), found, plain)

        exact = jax.tree.map(surer, found, plain, w)

        def errors(move: Pair) -> list[Scalar]:
            return [
                tree.norm(part) for part in tree.subtract(self.prox(tree.add(w, move), steps), w)
            ]

        parts = zip(errors(exact), errors(plain), tree.subtract(exact, plain), strict=True)
        x, u = (tree.where(new < old, change, tree.zeros(change)) for new, old, change in parts)
        return x, u


def _field(problem: Problem, w: Pair) -> Pair:
    x, u = w
    field = tree.add(problem.f.grad(x), problem.K.adjoint(u)), tree.scale(-1, problem.K(x))
    return tree.conform(field, w)


def _prox(problem: Problem, w: Pair, steps: Steps) -> Pair:
    g, conjugate = problem.g.factorized(), problem.h.conjugate().factorized()
    return tree.conform((g.prox(w[0], steps.gamma), conjugate.prox(w[1], steps.tau)), w)


def _value(problem: Problem, w: Pair, p: Vector, steps: Steps) -> Scalar:
    x, u = w
    q = tree.add(problem.K(x), tree.divide(u, steps.tau))
    envelopes = _envelope(problem.g, p, steps.gamma) + _envelope(problem.h, q, 1 / steps.tau)
    return problem.f(x) + envelopes


def _envelope(function: Function, v: Vector, step: Scalar) -> Scalar:
    """Moreau's envelope, which unlike an indicator's value feels its set move."""
    nearest = function.factorized().prox(v, step)
    return function.finite_part(nearest) + tree.squared_norm(tree.subtract(v, nearest)) / (2 * step)


def _largest_eigenvalue(operator: Callable[[Vector], Vector], like: Vector) -> Scalar:
    """A rough estimate of the largest magnitude, by the power method."""

    def step(_: Index, at: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = operator(tree.scale(safe_divide(1, at[1]), at[0]))
        return image, tree.norm(image)

    start = tree.conform(irregular(jax.tree.map(jnp.real, like), 0), like)
    return lax.fori_loop(0, _POWER_STEPS, step, (start, tree.norm(start)))[1]
