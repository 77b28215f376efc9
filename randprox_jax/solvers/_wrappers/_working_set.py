"""Newton steps on the few columns that a sparse solution needs, chosen anew as it moves.

A round takes one whole gradient, and keeps the entries that lie at no kink of g beside those that
are nearest to leaving theirs. Its size is the first of a few, fixed by the shapes, that has room
for them. The last is the whole problem. While the gradient is far steeper than g, rounds solve for
a multiple of g, so that x stays sparse on its way.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.derivatives import constant, differentiated_as
from ..._core.draws import Draw
from ..._core.types import Flag, Index, Indices, Numbers, Scalar, Step, Vector
from ..._core.xla.batching import either
from ..._optimality import default_rtol
from ...operators import Sparse
from ...problem import Problem, Structure
from .._engines._face import newton_tangent
from .._engines._projected_newton import Descent, Pace, descend
from .._engines._regression import Point, Regression, Rows, taken
from .._engines._second_order import SecondOrder

# A set has room if the entries at no kink fill at most this share of it.
_FULLEST = 0.9
_FEWEST_COLUMNS, _MOST_COLUMNS, _MOST_ENTRIES = 64, 1 << 17, 1 << 20
# A round that cannot be the last reduces the residual's energy to this share, and to its square
# beside the slopes of g.
_ROUGH = 0.1
# The multiple of g that a round solves for, as a share of that which would keep x at its kinks.
_CONTINUATION = 0.3
# A step ends after so many rounds, or products on the set, for the solve to look at it.
_ROUNDS, _PRODUCTS = 32, 4000
# The first aim for the residual, beside the default rtol, and what each later one is multiplied by.
_FIRST_AIM, _TIGHTENING = 0.5, 0.01


class Size(NamedTuple):
    columns: int
    entries: int


class WorkingSetState(eqx.Module):
    """The point, and what one step hands to the next.

    Attributes:
        multiple: the factor on g in the last round.
        aim: the share of the gradient on the support that the next step may leave.
    """

    point: Point
    u: Vector
    curvature: Rows
    pace: Pace
    multiple: Scalar
    aim: Scalar
    time: Index
    idle: Index

    @property
    def x(self) -> Rows:
        return self.point.x


class _Round(NamedTuple):
    descent: Descent
    multiple: Scalar
    enough: Scalar
    number: Index


class WorkingSet(SecondOrder):
    """A step is as many rounds as make the residual small. Its step sizes are in its state."""

    problem: Problem
    gamma: Scalar
    tau: Scalar

    method_name = "projected Newton on working sets"
    takes_few_steps = False

    @classmethod
    def of(cls, problem: Problem) -> "WorkingSet":
        one = jnp.ones((), problem.dtype)
        return cls(problem.factorized(), one, one)

    def steps_to_check(self, done: Index) -> Scalar:
        return jnp.ones_like(done)

    def trial_steps(self, state: WorkingSetState) -> tuple[Step, Step]:
        return constant(state.pace.gamma / state.curvature), self.tau

    def modeled_gradient(self, state: WorkingSetState) -> Callable[[Vector], Vector] | None:
        # The first step nearly always ends so near the solution that a check hardly moves x. The
        # gap of a ridge is made from the residual, and needs it exact.
        if Structure(self.problem).has_ridge:
            return None
        exact, known = self.problem.f.grad, state.point.gradient
        return lambda x: either(state.time <= 1, lambda: known, lambda: exact(x))

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> WorkingSetState:
        (x, u), regression = self.problem.start(x0, u0), constant(Regression.of(self.problem))
        curvature = regression.curvature(x, tree.zeros(regression.matrix.image(x)))
        return self._start(x, u, curvature, Pace.first(x.dtype))

    def resume(self, state: WorkingSetState) -> WorkingSetState:
        return self._start(state.x, state.u, state.curvature, state.pace)

    def _start(self, x: Rows, u: Vector, curvature: Rows, pace: Pace) -> WorkingSetState:
        regression, g, zero = Regression.of(self.problem), self.problem.g, jnp.int32(0)
        x = g.prox(x, 0.0) if g.has_constraint else x
        aim = jnp.full((), _FIRST_AIM * default_rtol(x.dtype), x.dtype)
        point = regression.at(x, regression.matrix(x))
        return WorkingSetState(point, u, curvature, pace, jnp.inf + aim, aim, zero, zero)

    def apply(self, state: WorkingSetState, draw: Draw) -> WorkingSetState:
        return differentiated_as(_with_tangent, _step)(Regression.of(self.problem), state)


def _with_tangent(regression: Regression, state: WorkingSetState) -> WorkingSetState:
    after = _step(*constant((regression, state)))
    x = after.x + newton_tangent(regression, after.x)
    return eqx.tree_at(lambda own: own.point.x, after, x)


def _step(regression: Regression, state: WorkingSetState) -> WorkingSetState:
    def measured(point: Point, before: Descent, multiple: Scalar, number: Index) -> _Round:
        x, curvature = point.x, before.curvature
        pull = tree.total(regression.is_free(point, curvature) * point.gradient**2 / curvature)
        rounding = dtypes.epsilon(x) ** 2 * (tree.total(curvature * x**2) + 4 * pull)
        descent = before._replace(point=point, residual=regression.residual(point, curvature))
        return _Round(descent, multiple, state.aim**2 * pull + rounding, number)

    def is_running(at: _Round) -> Flag:
        is_spent = (at.number >= _ROUNDS) | (at.descent.products >= _PRODUCTS)
        is_stuck = at.descent.is_stuck & (at.multiple == 1)
        return (at.descent.residual > at.enough) & ~is_spent & ~is_stuck

    def next_round(at: _Round) -> _Round:
        descent, multiple = at.descent._replace(idle=zero), jnp.ones_like(at.multiple)
        own = regression
        if not regression.penalty.is_indicator:
            wanted = _CONTINUATION * _steepness(regression, descent)
            multiple = jnp.maximum(jnp.fmin(wanted, at.multiple / 2), 1)
            own = dataclasses.replace(regression, penalty=multiple * regression.penalty)
            descent = descent._replace(residual=own.residual(descent.point, descent.curvature))
        descent = _descend_on_a_set(own, descent, at.enough, multiple == 1)
        return measured(regression.at(*descent.point[:2]), descent, multiple, at.number + 1)

    # Ax is kept by adding up changes, whose rounding a later step must not inherit.
    zero, x, known = jnp.int32(0), state.x, state.point
    point = either(state.time > 0, lambda: regression.at(x, regression.matrix(x)), lambda: known)
    start = Descent(point, state.curvature, state.pace, state.aim, zero, zero)
    first = measured(point, start, state.multiple, zero)
    last = lax.while_loop(is_running, next_round, first)
    end, has_arrived = last.descent, last.descent.residual <= last.enough
    has_moved = (last.number > 0) & (~end.is_stuck | (end.residual < first.descent.residual / 4))
    return WorkingSetState(
        point=end.point,
        u=state.u,
        curvature=end.curvature,
        pace=end.pace,
        multiple=last.multiple,
        aim=jnp.where(has_arrived, _TIGHTENING, 1) * state.aim,
        time=state.time + 1,
        idle=jnp.where(has_moved, 0, state.idle + 1),
    )


def _slopes(regression: Regression, at: Descent) -> Rows:
    """A subgradient of g, as near to the opposite of the gradient as one step makes it."""
    ahead = at.point.x - at.point.gradient / at.curvature
    return (ahead - regression.prox(ahead, 1 / at.curvature)) * at.curvature


def _steepness(regression: Regression, at: Descent) -> Scalar:
    """The least multiple of g that keeps at their kinks the entries on which g has a slope."""
    slopes, gradient = abs(_slopes(regression, at)), abs(at.point.gradient)
    rounding = 16 * dtypes.epsilon(slopes) * (gradient + at.curvature * abs(at.point.x))
    counts = (slopes > rounding) & ~regression.is_free(at.point, at.curvature)
    return jnp.max(jnp.where(counts, gradient / slopes, 0))


def _sizes(regression: Regression) -> list[Size]:
    """A lasso has a solution with at most as many nonzeros as A has rows."""
    A = regression.matrix
    rows, columns = A.shape  # type: ignore[attr-defined]
    most = min(max(2 * rows, 2 * _FEWEST_COLUMNS), columns // 4, _MOST_COLUMNS)
    if isinstance(A, Sparse):
        sizes = [Size(most // 2, min(len(A.values) // 3, _MOST_ENTRIES))]
    else:
        # Each size takes a compilation, which only the cubic cost of a factor repays.
        sizes = [Size(own, rows * own) for own in (most // 4, most)]
    return [size for size in sizes if size.columns >= _FEWEST_COLUMNS and size.entries > 0]


def _descend_on_a_set(
    regression: Regression, at: Descent, enough: Scalar, may_be_last: Flag
) -> Descent:
    """The descent on the first size that has room. Only x and Ax of its point are up to date."""
    A, free = regression.matrix, regression.is_free(at.point, at.curvature)
    pulls = _slopes(regression, at) ** 2 / at.curvature
    pull = tree.total(free * pulls) + jnp.max(pulls)
    rough = jnp.maximum(enough, _ROUGH * jnp.minimum(at.residual, _ROUGH * pull))
    is_free = _by_row(free)
    scores = jnp.where(is_free, 3, _scores(regression, at))
    length, is_open = len(scores), jnp.array(True)
    counts = A.column_counts() if isinstance(A, Sparse) else jnp.zeros(length, jnp.int32)
    columns, entries = jnp.sum(is_free), jnp.sum(jnp.where(is_free, counts, 0))
    # The next column has to fit as well, however long it is.
    following = counts[jnp.argmax(jnp.where(is_free, -jnp.inf, scores))]
    for size in _sizes(regression):

        def on_set(at: Descent, is_wanted: Flag, size: Size = size) -> Descent:
            indices = lax.top_k(scores, size.columns)[1]
            # More newcomers would crowd in, only to be turned out one Newton step after another.
            fits = jnp.arange(size.columns) < 2 * columns + _FEWEST_COLUMNS // 4
            if isinstance(A, Sparse):
                fits &= jnp.cumsum(counts[indices]) <= size.entries
            aim = jnp.where(may_be_last & (jnp.sum(fits) >= jnp.sum(scores > 0)), enough, rough)
            # In this order the columns are read as they are stored.
            indices = jnp.sort(jnp.where(fits, indices, length))
            return _descend_on(regression, at, indices, size.entries, aim, is_wanted)

        has_room = columns <= _FULLEST * size.columns
        if isinstance(A, Sparse):
            has_room &= entries + following <= _FULLEST * size.entries
        at = either(is_open & has_room, on_set, lambda at, _: at, at, is_open & has_room)
        is_open &= ~has_room
    # Many entries may only be passing through, and then a set has room again soon.
    return descend(regression, at, rough, _PRODUCTS, is_open)


def _descend_on(
    regression: Regression,
    at: Descent,
    indices: Indices,
    entries: int,
    aim: Scalar,
    is_wanted: Flag,
) -> Descent:
    old = at.point
    part = regression.on_columns(indices, entries, old.x)
    point = Point(taken(old.x, indices), old.image, old.slopes, taken(old.gradient, indices))
    start = at._replace(point=point, curvature=at.curvature.at[indices].get(mode="clip"))
    end = descend(part, start, aim / 2, _PRODUCTS, is_wanted)
    x, curvature = (
        whole.at[indices].set(own, mode="drop")
        for whole, own in ((old.x, end.point.x), (at.curvature, end.curvature))
    )
    curvature = regression.penalty.pooled(curvature)
    return end._replace(point=old._replace(x=x, image=end.point.image), curvature=curvature)


def _scores(regression: Regression, at: Descent) -> Float[Array, " n"]:
    """How much each row of x is wanted, in [-2, 2]: above 0 if a step would move it."""
    x, step = at.point.x, 1 / at.curvature

    def movement(factor: float) -> Array:
        moved = regression.prox(x - factor * step * at.point.gradient, step)
        return _by_row(abs(moved - x) * lax.rsqrt(step))

    # Of those that rest, the first to move are those that twice the gradient moves furthest.
    actual, doubled = movement(1), movement(2)
    scores = jnp.where(actual > 0, 1 + actual / jnp.max(actual), doubled / jnp.max(doubled) - 2)
    # XLA finds the largest of float32 numbers without sorting them all.
    return jnp.nan_to_num(scores, nan=-2).astype(jnp.float32)


def _by_row(array: Array) -> Array:
    return jnp.max(array, range(1, array.ndim))
