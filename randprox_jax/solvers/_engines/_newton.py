"""Newton's method for a classifier with many samples and few unknowns.

    x+ = x - t (Q + K' diag(p') K)^-1 (grad f(x) + K'p),     p = grad h(Kx)

A term with kinks has p = prox_{sigma h*}(anchor + sigma Kx) instead, the gradient of its augmented
Lagrangian. Once that is about minimized, the anchor moves to p and sigma grows. Then p' is zero for
all rows but those near a kink, so the matrix is cheap. A g with kinks is one more term, with K = I.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._core import dtypes, tree
from ..._core.derivatives import constant
from ..._core.draws import Draw, Outcomes, certain
from ..._core.types import Flag, Numbers, Scalar, Step
from ..._core.xla.batching import either
from ..._core.xla.staging import staged
from ...functions import Function
from ...operators import Square, gram, squared_column_norms
from ...problem import Problem, is_quadratic
from .._base import Stepper
from .._tuning._scaling import filled, typical
from ._classifiers import Entries, loss_weight, plain_steps, quadratic_part, ridge_weights
from ._line_search import inverse, line_search

PerTerm = tuple[Array, ...]

_FIRST_PENALTY, _GROWTH = 0.1, 3.0
# The anchors move once the error of x is this share of their distance to p.
_INNER_ACCURACY = 0.25
_FIRST_DAMPING, _MOST_DAMPING = 1e-6, 1e-3


class NewtonState(eqx.Module):
    """x, and for each term its argument, its anchor and its p; v = K'u.

    Attributes:
        sizes: the largest multiplier of each term, when the anchors last moved.
        penalty: sigma, as a multiple of that size.
        damping: what an entry without a ridge gets instead, as a share of the loss's curvature.
        is_settled: whether the anchors are due to move.
    """

    x: Entries
    v: Entries
    images: PerTerm
    anchors: PerTerm
    slopes: PerTerm
    sizes: PerTerm
    penalty: Scalar
    damping: Scalar
    is_settled: Flag

    @property
    def u(self) -> Array:
        return self.slopes[0]


class Newton(Stepper):
    """`ridge` is the diagonal of Q, and `columns` the mean square of each column of K."""

    problem: Problem
    gamma: Entries
    tau: Scalar
    ridge: Entries
    columns: Entries

    method: ClassVar[str] = "Newton's method"

    @property
    def _terms(self) -> tuple[Function, ...]:
        h, g = self.problem.h, self.problem.g
        return (h,) if is_quadratic(g) else (h, g)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> NewtonState:
        x, u = self.problem.start(x0, u0)
        K, one = self.problem.K, jnp.ones((), self.problem.dtype)
        image = jnp.zeros_like(u) if x0 is None else K(x)
        v = jnp.zeros_like(x) if u0 is None else K.adjoint(u)
        # At a solution, the multiplier of g is what the other forces leave.
        duals = self._per_term(u, -v - self.problem.f.grad(x))
        images = self._per_term(image, x)
        sizes = self._per_term(self.tau, self.tau * typical(self.columns) ** 0.5)
        numbers = one * _FIRST_PENALTY / _GROWTH, one * _FIRST_DAMPING
        return NewtonState(x, v, images, duals, duals, sizes, *numbers, jnp.array(True))

    def resume(self, state: NewtonState) -> NewtonState:
        return self.init(state.x, state.u)

    @property
    def steps_per_pass(self) -> float:
        # Without kinks a few dear steps are enough, so checks come twice as often.
        return 0.5 if all(term.is_smooth for term in self._terms) else 1.0

    def trial_steps(self, state: NewtonState) -> tuple[Step, Step]:
        # Multipliers that are only rounding would make gamma so long that the trial leaves x.
        least = dtypes.epsilon(state.x) ** 0.5 * constant(self.tau)
        size = jnp.maximum(constant(jnp.max(abs(state.u))), least)
        return plain_steps(self.problem, self.ridge, self.columns, size)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def outcomes(self) -> Outcomes:
        return certain()

    def apply(self, state: NewtonState, draw: Draw) -> NewtonState:
        state = either(state.is_settled, self._anchored, lambda state: state, state)
        solve = inverse(constant(self)._hessian(constant(state)))
        gradient = self._gradient(state)
        direction = -solve(gradient)
        moves = self._per_term(self.problem.K(direction), direction)
        t = constant(self)._step_length(*constant((state, gradient, direction, moves)))
        x, images = tree.add_scaled((state.x, state.images), t, (direction, moves))
        damping = state.damping * jnp.where(t < 0.5, 3, 0.1)
        damping = jnp.clip(damping, dtypes.epsilon(x) ** 0.75, _MOST_DAMPING)
        state = self._renewed(state, x=x, images=images, damping=damping)
        gradient = self._gradient(state)
        change = tree.subtract(state.slopes, state.anchors)
        distances = [
            jnp.sum(difference**2 / sigma)
            for term, difference, sigma in zip(
                self._terms, change, self._sigmas(state), strict=True
            )
            if not term.is_smooth
        ]
        if not distances:
            return state
        is_settled = tree.inner(gradient, solve(gradient)) <= _INNER_ACCURACY**2 * sum(distances)
        # Where rounding keeps x from settling, the anchors move anyway, and sigma comes back down.
        is_stuck = ~is_settled & self._is_noise(x, t * direction)
        penalty = jnp.maximum(state.penalty / _GROWTH**2, _FIRST_PENALTY)
        penalty = jnp.where(is_stuck, penalty, state.penalty)
        return dataclasses.replace(state, is_settled=is_settled | is_stuck, penalty=penalty)

    def _is_noise(self, x: Entries, move: Entries) -> Flag:
        noise = dtypes.epsilon(x) ** 0.75 * tree.norm(x * self.columns**0.5)
        return tree.norm(move * self.columns**0.5) <= noise

    def _per_term(self, of_h: Array, of_g: Array) -> PerTerm:
        return (of_h, of_g)[: len(self._terms)]

    def _sigmas(self, state: NewtonState) -> PerTerm:
        """Each kink is rounded over a width that changes the margins by 1 / penalty."""
        penalties = self._per_term(state.penalty, state.penalty * self.columns**0.5)
        return tree.scale(penalties, state.sizes)

    def _slopes(self, state: NewtonState, images: PerTerm) -> PerTerm:
        def slope(term: Function, z: Array, anchor: Array, sigma: Array) -> Array:
            if term.is_smooth:
                return term.grad(z)
            return term.conjugate().prox(anchor + sigma * z, sigma)

        return tuple(map(slope, self._terms, images, state.anchors, self._sigmas(state)))

    def _renewed(self, state: NewtonState, **changes: Any) -> NewtonState:
        state = dataclasses.replace(state, **changes)
        slopes = self._slopes(state, state.images)
        v = self.problem.K.adjoint(slopes[0])
        return dataclasses.replace(state, slopes=slopes, v=v, is_settled=jnp.array(False))

    def _anchored(self, state: NewtonState) -> NewtonState:
        # sigma multiplies the rounding error of Kx.
        penalty = jnp.minimum(_GROWTH * state.penalty, dtypes.epsilon(state.x) ** -0.4)
        images = self._per_term(self.problem.K(state.x), state.x)
        largest = [jnp.max(abs(slope)) for slope in constant(state.slopes)]
        sizes = tuple(
            jnp.where(new > 0, new, old) for new, old in zip(largest, state.sizes, strict=True)
        )
        return self._renewed(
            state, images=images, anchors=state.slopes, sizes=sizes, penalty=penalty
        )

    def _gradient(self, state: NewtonState) -> Entries:
        return sum(state.slopes[1:], quadratic_part(self.problem).grad(state.x) + state.v)

    def _hessian(self, state: NewtonState) -> Square:
        _, (of_h, *of_g) = jax.jvp(
            lambda images: self._slopes(state, images),
            (state.images,),
            (jax.tree.map(jnp.ones_like, state.images),),
        )
        damping = state.damping * (jnp.sum(of_h) + state.sizes[0]) * self.columns
        diagonal = sum(of_g, jnp.where(self.ridge > 0, self.ridge, damping))
        return gram(self.problem.K, of_h) + jnp.diag(diagonal)  # type: ignore[arg-type]

    def _step_length(
        self, state: NewtonState, gradient: Entries, direction: Entries, moves: PerTerm
    ) -> Scalar:
        first, bend = tree.inner(gradient, direction), jnp.sum(self.ridge * direction**2)

        def slope(t: Scalar) -> Scalar:
            images = tree.add_scaled(state.images, t, moves)
            slopes = self._slopes(state, images)
            return first + t * bend + tree.inner(tree.subtract(slopes, state.slopes), moves)

        # Among rounding errors a search finds nothing, and derivatives need the whole step.
        is_noise = self._is_noise(state.x, direction)
        return jnp.where(is_noise, 1, line_search(slope, first, ~is_noise))


@staged
def newton(problem: Problem) -> Newton:
    """The method on a classifier."""
    ridge, tau = constant((ridge_weights(problem), loss_weight(problem)))
    columns = filled(squared_column_norms(constant(problem.K))) / tree.size(problem.dual_like)
    return Newton(problem, *plain_steps(problem, ridge, columns, tau), ridge, columns)
