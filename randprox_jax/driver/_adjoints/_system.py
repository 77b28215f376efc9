"""The linearized optimality conditions, and solving them although they are singular.

The conditions are w = prox(w - B(w)) for w = (x, u), in units in which both steps are 1. With D
the derivative of the prox and B that of the field, their derivative is

    J = I - D + DB.

D and EB are symmetric, where E negates u. So S = EJD is symmetric, and MINRES applies:

    J w = r     for w = r + Dy,              Sy = ED(I - B)r
    J'w = r     for w = r + (I - B')DEy,     Sy = Dr

The null space of J holds the directions in which the solution is not unique. A tangent system
without a solution means that no solution lies near, so there is no derivative. A cotangent system
has none when the cotangent sees those directions; its least-squares solution then differentiates
the solution that moves least.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Index, Scalar, Vector
from ..._optimality import TRUSTED, refined
from ._minres import minres

if TYPE_CHECKING:
    import lineax as lx

Pair: TypeAlias = tuple[Vector, Vector]
"""(x, u), with real leaves."""

Map: TypeAlias = Callable[[Pair], Pair]

# The residual that is aimed for and the one that is accepted, as multiples of the solve's rtol.
_AIM, _ACCEPTED = 0.01, 10
_FIRST_ROUND = 256
_WORST_CONDITION = 1e6
_SWEEPS, _PROBES = 12, 4

_FAILURE = (
    "The derivative of the solution cannot be trusted: its linear system was not solved. The "
    "derivative may not exist, as when the change makes redundant constraints conflict or breaks a "
    "tie in a linear program. Otherwise tighten `rtol`, use float64, or give `ImplicitAdjoint` "
    "more `max_steps` or another `linear_solver`. Pass throw=False to get NaN instead of an error."
)


class _Round(NamedTuple):
    w: Pair
    residual: Pair
    size: Scalar
    steps: Index
    is_stalled: Flag
    error: Scalar


class Factorized(NamedTuple):
    """What a Newton system adds to the solve.

    Attributes:
        inverses: about the inverse of J, and of its transpose.
        weights: the units in which a solution that is not unique moves least.
        penalty: the factor on the dual steps within the inverses.
    """

    inverses: tuple[Map, Map]
    weights: Pair
    penalty: Scalar
    is_singular: Flag
    is_settled: Flag


@dataclasses.dataclass(frozen=True)
class System:
    """J, from the linear maps D and B, with the way to solve it."""

    prox: Map
    field: Map
    rtol: Scalar
    solver: "lx.AbstractLinearSolver | None"
    max_steps: int
    throw: bool
    factorized: Factorized | None

    def solve(self, r: Pair) -> Pair:
        """A w with Jw = r, as a linear function of r that JAX can transpose and differentiate."""
        # JAX cannot transpose a solve whose right side has a leaf that is constant.
        flat, unravel = ravel_pytree(r)

        def on_flat(function: Map) -> Callable[[Array], Array]:
            return lambda flat: ravel_pytree(function(unravel(flat)))[0]

        def solve(is_transposed: bool, apply: Callable[[Array], Array], flat: Array) -> Array:
            def on_pair(w: Pair) -> Pair:
                return unravel(apply(ravel_pytree(w)[0]))

            return on_flat(lambda r: self._checked_solve(on_pair, r, is_transposed))(flat)

        solvers = partial(solve, False), partial(solve, True)
        return unravel(lax.custom_linear_solve(on_flat(self._apply), flat, *solvers))

    def _apply(self, w: Pair) -> Pair:
        # In this order a small Bw is not lost beside w, here or in the transpose.
        pushed = self.prox(self.field(w))
        return tree.add(tree.subtract(w, self.prox(w)), pushed)

    def _symmetric(self, y: Pair) -> Pair:
        w = self.prox(y)
        return _flipped(self.prox(tree.add(tree.subtract(y, w), self.field(w))))

    def _checked_solve(self, apply: Map, r: Pair, is_transposed: bool) -> Pair:
        """w, if its residual is small and its error is estimated to be; else an error or NaN."""
        import lineax as lx

        epsilon, factorized = dtypes.epsilon(r), self.factorized
        weights = self._weights(r) if factorized is None else factorized.weights
        unit = tree.norm(tree.scale(weights, r))
        r = tree.scale(safe_divide(1, unit), r)
        rtol = jnp.maximum(self.rtol, 16 * epsilon)

        def weighted(z: Pair) -> Pair:
            w = tree.scale(weights, tree.conform(z, r))
            return _widened(tree.scale(weights, apply(w)))

        def residual(w: Pair) -> Pair:
            return tree.scale(weights, tree.subtract(r, apply(w)))

        def is_small(size: Scalar, w: Pair) -> Flag:
            rounding = 16 * epsilon * _length(tree.divide(w, weights))
            return size <= _ACCEPTED * rtol + jnp.minimum(rounding, epsilon ** (1 / 3))

        def by_lineax(
            solver: lx.AbstractLinearSolver, is_wanted: Flag, may_be_exact: Flag | bool = True
        ) -> tuple[Pair, Flag]:
            b = _widened(tree.where(is_wanted, tree.scale(weights, r), tree.zeros(r)))
            operator = lx.FunctionLinearOperator(weighted, jax.eval_shape(lambda: b))
            z = lx.linear_solve(operator, b, solver, throw=False).value
            w = tree.scale(weights, tree.conform(z, r))
            size = _length(left := residual(w))
            slope = _length(operator.T.mv(_widened(left))) if is_transposed else jnp.inf
            is_least = slope <= epsilon**0.7 * size
            return w, jnp.where(is_small(size, w), may_be_exact, is_least & jnp.isfinite(size))

        is_posed = (unit > 0) & jnp.isfinite(unit)
        is_singular: Flag | bool = is_transposed
        if self.solver is not None:
            w, is_solved = by_lineax(self.solver, is_posed)
        elif factorized is None:
            w, size, error = self._refine(apply, r, weights, rtol, is_transposed)
            is_solved, is_conflicting = is_small(size, w) & (error <= TRUSTED), ~is_small(size, w)
            is_singular = is_singular & is_conflicting
        else:
            flat, unravel = ravel_pytree(r)

            def on_flat(linear_map: Map) -> Callable[[Array], Array]:
                return lambda v: ravel_pytree(linear_map(unravel(v)))[0]

            invert = on_flat(factorized.inverses[is_transposed])
            answer = refined(on_flat(apply), invert, flat, factorized.penalty)
            w, is_singular = unravel(answer.w), factorized.is_singular
            is_conflicting = ~is_small(_length(residual(w)), w)
            is_solved = ~is_conflicting & (answer.error <= TRUSTED)
        if self.solver is None and (is_transposed or factorized is not None):
            # Least squares must not pass a system that is ill-conditioned and not singular.
            is_left = is_posed & ~is_solved & (is_singular | (is_conflicting & is_transposed))
            least_squares = lx.LSMR(epsilon, 0.0, max_steps=self.max_steps, conlim=1 / epsilon)
            w, is_solved = lax.cond(
                eqxi.unvmap_any(is_left),
                lambda: tree.where(
                    is_left, by_lineax(least_squares, is_left, is_singular), (w, is_solved)
                ),
                lambda: (w, is_solved),
            )
        if factorized is not None:
            is_solved &= factorized.is_settled
        w = tree.where(unit == 0, tree.zeros(w), tree.scale(unit, w))
        return refused(w, ~is_solved & (unit != 0), self.throw)

    def _refine(
        self, apply: Map, r: Pair, weights: Pair, rtol: Scalar, is_transposed: bool
    ) -> tuple[Pair, Scalar, Scalar]:
        """Rounds of MINRES, each twice as long, on the true residual: w, that residual, the error.

        Where D is nearly 0, S is nearly singular but J is not. The term r in each round's
        correction settles those directions, which one long round would be slow to do.
        """
        aim = jnp.maximum(_AIM * rtol, 8 * dtypes.epsilon(r))

        def symmetric(z: Pair) -> Pair:
            return tree.scale(weights, self._symmetric(tree.scale(weights, z)))

        def is_running(at: _Round) -> Flag:
            return (
                ((at.size > aim) | (at.error > TRUSTED))
                & (at.steps < self.max_steps)
                & ~at.is_stalled
            )

        def improve(at: _Round) -> _Round:
            left = at.residual
            b = left if is_transposed else _flipped(tree.subtract(left, self.field(left)))
            b = self.prox(b)
            length = jnp.minimum(at.steps + _FIRST_ROUND, self.max_steps - at.steps)
            b = tree.scale(weights, b)
            search = minres(symmetric, b, jnp.minimum(aim / 2, _length(b) / 30), rtol, length)
            change = self.prox(tree.scale(weights, search.y))
            if is_transposed:
                change = _flipped(tree.subtract(change, self.field(change)))
            w = tree.add(at.w, tree.add(left, change))
            residual = tree.subtract(r, apply(w))
            size = _length(tree.scale(weights, residual))
            has_ended = search.was_flat | (search.steps < length)
            best = tree.where(size < at.size, (w, residual, size), at[:3])
            # A correction measures the error before it, unless the residual leaves no room for one.
            lengths = (
                _length(tree.divide(own, weights)) for own in (tree.add(left, change), best[0])
            )
            error = jnp.fmin(safe_divide(*lengths), best[2] * _WORST_CONDITION)
            is_stalled = has_ended & ~(size < at.size / 2)
            return _Round(*best, at.steps + search.steps + 1, is_stalled, error)

        size = _length(tree.scale(weights, r))
        start = _Round(tree.zeros(r), r, size, jnp.int32(0), jnp.array(False), size)
        end = lax.while_loop(is_running, improve, start)
        return end.w, end.size, end.error

    def _weights(self, like: Pair) -> Pair:
        """A diagonal W that gives the rows of WSW a length of about 1; ones if they have it.

        It speeds the solve up, and keeps large entries of a residual from hiding small ones. The
        rows that D removes count as rows of the identity.
        """
        noise = 8 * dtypes.epsilon(like)

        def sweep(at: tuple[Index, Pair, Flag]) -> tuple[Index, Pair, Flag]:
            number, weights, _ = at

            def add_probe(probe: Index, squares: Pair) -> Pair:
                z = tree.scale(weights, irregular(like, number * _PROBES + probe))
                images = self._symmetric(z), tree.subtract(z, self.prox(z))
                return jax.tree.map(lambda sum_, a, b: sum_ + a**2 + b**2, squares, *images)

            def length(weight: Array, square: Array) -> Array:
                root = jnp.sqrt(square / _PROBES)
                return jnp.where(root > noise, weight * root, 1)

            squares = lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), add_probe, tree.zeros(like))
            lengths = jax.tree.map(length, weights, squares)
            is_even = tree.every(lambda length: (length > 1 / 32) & (length < 32), lengths)
            evened = jax.tree.map(lambda weight, size: weight * lax.rsqrt(size), weights, lengths)
            return number + 1, tree.where(is_even, weights, evened), is_even

        start = jnp.int32(0), jax.tree.map(jnp.ones_like, like), jnp.array(False)
        return lax.while_loop(lambda at: (at[0] < _SWEEPS) & ~at[2], sweep, start)[1]


def refused(w: Vector, has_failed: Flag, throw: bool) -> Vector:
    """w, unless it cannot be trusted: then an error, or NaN."""
    w = tree.scale(jnp.where(has_failed, jnp.nan, 1), w)
    return eqx.error_if(w, has_failed, _FAILURE) if throw else w


def irregular(like: Vector, seed: Index | int) -> Vector:
    """A real vector that passes for noise of variance 1, and compiles far faster than noise."""
    leaves, structure = jax.tree.flatten(like)

    def fill(number: int, leaf: Array) -> Array:
        places = jnp.arange(1, leaf.size + 1, dtype=leaf.dtype).reshape(leaf.shape)
        phase = 1.3 * places + (jnp.asarray(seed, leaf.dtype) + 0.37 * number)
        return 2**0.5 * jnp.sin(1e4 * jnp.sin(phase))

    return jax.tree.unflatten(structure, [fill(*pair) for pair in enumerate(leaves)])


def _widened(w: Pair) -> Pair:
    """w in the default precision, the only one in which Lineax's LSMR runs."""
    return jax.tree.map(lambda leaf: leaf.astype(float), w)


def _flipped(w: Pair) -> Pair:
    return w[0], jax.tree.map(jnp.negative, w[1])


def _length(w: Pair) -> Scalar:
    return jnp.sqrt(tree.squared_norm(w))
