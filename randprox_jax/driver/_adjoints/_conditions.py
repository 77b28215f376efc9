"""What the implicit rule needs of a problem, and the steps that it takes on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.flat import flat
from ..._core.numerics import safe_divide
from ..._core.sizes import energy
from ..._core.types import Flag, Index, Scalar, Step, Vector
from ..._optimality import Settled, is_settling_worthwhile, refined, settle
from ...functions import Function
from ...problem import Problem, Structure
from ._base import may_close_over_arrays
from ._minres import minres
from ._system import Map, Pair, irregular

_POWER_STEPS = 6
# A vector counts as more than the error of the solve if it is this many times its residual.
_ABOVE_NOISE = 100


class Steps(NamedTuple):
    """gamma and tau. The optimality conditions hold for any, so they carry no derivative."""

    gamma: Step
    tau: Step


class Conditions(eqx.Module):
    """A problem as a few functions, whose leaves are all the arrays that it holds or closes over.

    Attributes:
        field: (x, u) -> (grad f(x) + K'u, -Kx).
        prox: (p, q), steps -> (prox_{gamma g}(p), prox_{tau h*}(q)).
        value: (x, u), p, steps -> the augmented Lagrangian, up to terms that the problem does not
            enter. Its partial derivative in the problem is the derivative of the optimal value.
        convexity: the strong convexity of g, where there is no `settle`.
        settle: x, u, rtol -> the `Settled` point; None where the Newton system is not factorized.
        has_kinks: whether h has.
    """

    field: Callable[[Pair], Pair]
    prox: Callable[[Pair, Steps], Pair]
    value: Callable[[Pair, Vector, Steps], Scalar]
    convexity: Scalar | None
    settle: Callable[[Vector, Vector, Scalar], Settled] | None
    has_kinks: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "Conditions":
        w, one = problem.start(), jnp.ones((), problem.dtype)
        is_open = may_close_over_arrays(problem)

        def bound(function: Callable[..., Any], *examples: Any) -> Any:
            if is_open:
                return eqx.filter_closure_convert(partial(function, problem), *examples)
            # Nothing is then traced unless a derivative is taken.
            return eqx.Partial(function, problem)

        steps, settling = Steps(one, one), None
        if is_settling_worthwhile(Structure(problem)):
            settling = bound(settle, *w, one)
            if is_open:
                steps = Steps(*tree.zeros(jax.eval_shape(lambda: settling(*w, one).steps)))
        return cls(
            bound(_field, w),
            bound(_prox, w, steps),
            bound(_value, w, w[0], steps),
            None if settling else lax.stop_gradient(one * problem.g.strong_convexity),
            settling,
            not problem.h.is_smooth,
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
        assert self.convexity is not None
        (x, u), (no_x, no_u) = w, tree.zeros(w)
        (slope, _), field = jax.linearize(self.field, w)
        curvature = _largest_eigenvalue(lambda x: field((x, no_u))[0], x)
        square = _largest_eigenvalue(lambda x: field((no_x, field((x, no_u))[1]))[0], x)
        norm, curvature = jnp.sqrt(square), jnp.maximum(curvature, self.convexity)
        slope = jnp.maximum(tree.norm(slope), norm * tree.norm(u))
        is_noise = (slope <= _ABOVE_NOISE * dual_residual) | (
            norm * tree.norm(x) < _ABOVE_NOISE * primal_residual
        )
        ratio = jnp.where(is_noise, 0, safe_divide(slope, tree.norm(x)))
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

    def rest_of_the_way(self, settled: Settled, correction: Pair) -> Pair:
        """What the argument of the proxes would still gain, were u to go on drifting to its end.

        With the small penalty that float32 allows, u creeps where constraints nearly depend on each
        other, as along a long straight piece of a trend. It may be on its way across a kink.
        """
        w, steps = (settled.x, settled.u), Steps(*settled.steps)
        units = jax.tree.map(jnp.sqrt, tuple(steps))
        slopes, field = jax.linearize(self.field, w)
        ahead = tree.subtract_scaled(tree.add(w, correction), tuple(steps), slopes)
        _, prox = jax.linearize(lambda v: self.prox(v, steps), ahead)
        residual = tree.zeros(w[0]), tree.divide(settled.drift, settled.penalty)
        r, unflatten = ravel_pytree(tree.divide(residual, units))

        def forward(v: Pair) -> Pair:
            return tree.subtract_scaled(v, tuple(steps), field(v))

        def in_units(linear_map: Map) -> Callable[[Array], Array]:
            return lambda z: flat(tree.divide(linear_map(tree.scale(units, unflatten(z))), units))

        conditions = in_units(lambda v: tree.subtract(v, prox(forward(v))))
        answer = refined(conditions, in_units(self.inverses(settled, field)[0]), r)
        move = tree.scale(units, unflatten(answer.w))
        # Where constraints do depend on each other, the drift is rounding and has no end.
        has_end = (answer.error < 0.1) & (tree.norm(answer.residual) < tree.norm(r) / 2)
        has_end &= tree.norm(answer.w) < 0.05 * tree.norm(tree.divide(w[1], units[1]))
        return tree.where(has_end, tree.conform(forward(move), w), tree.zeros(w))

    def inverses(self, settled: Settled, field: Map) -> tuple[Map, Map]:
        """About the inverse of the linearized conditions, and of their transpose.

        With D from the Jacobians of the proxes, x comes from the Newton system and u from x.
        """
        (gamma, tau), w = settled.steps, (settled.x, settled.u)
        stiff = Steps(tree.divide(gamma, settled.penalty), tree.scale(settled.penalty, tau))
        slopes = settled.subgradient, tree.scale(-1, self.field(w)[1])
        _, prox = jax.linearize(
            lambda v: self.prox(v, stiff), tree.add_scaled(w, tuple(stiff), slopes)
        )
        no_x, no_u = tree.zeros(w)

        def of_g(x: Vector) -> Vector:
            return tree.divide(tree.subtract(x, prox((x, no_u))[0]), stiff.gamma)

        def of_h(z: Vector) -> Vector:
            return prox((no_x, tree.scale(stiff.tau, z)))[1]

        def inverse(r: Pair) -> Pair:
            shift = tree.divide(r[1], tau)
            b = tree.add(tree.divide(r[0], gamma), of_g(r[0]))
            x = settled.factor.solve(
                tree.subtract(b, field((no_x, tree.add(r[1], of_h(shift))))[0])
            )
            return x, tree.add(r[1], of_h(tree.subtract(shift, field((x, no_u))[1])))

        def transposed(c: Pair) -> Pair:
            y = settled.factor.solve(tree.add(c[0], field((no_x, of_h(c[1])))[0]))
            e = tree.add(c[1], field((y, no_u))[1])
            return tree.add(tree.divide(y, gamma), of_g(y)), tree.add(e, tree.divide(of_h(e), tau))

        return inverse, transposed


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
    envelopes = _envelope(problem.g, p, steps.gamma) + _envelope(
        problem.h, q, tree.reciprocal(steps.tau)
    )
    return problem.f(x) + envelopes


def _envelope(function: Function, v: Vector, step: Step) -> Scalar:
    """Moreau's envelope, which unlike an indicator's value feels its set move."""
    nearest = function.factorized().prox(v, step)
    return (
        function.finite_part(nearest) + energy(tree.reciprocal(step), tree.subtract(v, nearest)) / 2
    )


def _largest_eigenvalue(operator: Callable[[Vector], Vector], like: Vector) -> Scalar:
    """A rough estimate of the largest magnitude, by the power method."""

    def step(_: Index, at: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = operator(tree.scale(safe_divide(1, at[1]), at[0]))
        return image, tree.norm(image)

    start = tree.conform(irregular(jax.tree.map(jnp.real, like), 0), like)
    return lax.fori_loop(0, _POWER_STEPS, step, (start, tree.norm(start)))[1]
