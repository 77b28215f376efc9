"""A method on another statement of the same problem, with the terms in the places that it needs."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core import tree
from ..._core.derivatives import constant
from ..._core.sizes import filled, finite
from ..._core.types import Numbers, Scalar, Step, Vector
from ...functions import Composed, Function, Sum, Zero
from ...operators import Coupling
from ...problem import Problem, Term, join_dual, listed_terms, multiplier, split_dual
from .._base import State, Stepper
from ._base import Viewing


def restated(
    problem: Problem,
    bind: Callable[[Problem], Stepper],
    f: Sequence[Term],
    g: Sequence[Term] = (),
    h: Term | None = None,
) -> Stepper:
    """The method on the problem with these terms: smooth ones in f, and at most one in g."""
    composite = (None, None) if h is None else (h.function, h.matrix or h.operator)
    other = Problem(_summed(f), _summed(g), *composite, problem.like)
    if len({jax.tree.structure(other), jax.tree.structure(problem)}) == 1:
        return bind(problem)
    loads = (_load(constant(term), problem) for term in (*g, h) if term and term.place == "f")
    load = sum(loads, jnp.zeros((), problem.dtype))
    return Restated(problem.factorized(), bind(other), tuple(f), tuple(g), h, load)


def _summed(terms: Sequence[Term]) -> Function:
    parts = [
        t.function if t.acts_on_x else Composed(t.function, t.matrix or t.operator) for t in terms
    ]
    return Sum(*parts) if len(parts) > 1 else parts[0] if parts else Zero()


def _load(term: Term, problem: Problem) -> Scalar:
    """A bound on the smoothness of a term: the trace of its Hessian at its largest."""
    bound = jnp.asarray(term.function.smoothness, problem.dtype)
    if term.acts_on_x:
        return finite(bound)
    if term.matrix is None:
        return finite(bound * term.operator.spectrum().largest)
    return finite(tree.total(Coupling.of(term.operator, problem.like, False).column_squares(bound)))


class RestatedState(eqx.Module):
    """The method's state, and the multiplier of the user's h there."""

    last: State
    u: Vector

    @property
    def x(self) -> Vector:
        return self.last.x


class Restated(Viewing):
    """`load` bounds the smoothness of the terms of the user's f that the method takes by a prox."""

    given: Problem
    inner: Stepper
    f: tuple[Term, ...]
    g: tuple[Term, ...]
    h: Term | None
    load: Scalar

    @property  # type: ignore[misc]
    def problem(self) -> Problem:  # type: ignore[override]
        return self.given

    @property
    def _is_term_of_h(self) -> bool:
        """Whether the method's h is, or is part of, one of the user's, with the same argument."""
        h = self.h
        return h is not None and isinstance(h.place, int) and h.inner.matrix_kind == "identity"

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> RestatedState:
        x, u = self.problem.start(x0, u0)
        own = None
        if self.h is not None and self._is_term_of_h and u0 is not None:
            own = split_dual(self.problem, u)[int(self.h.place)]
        elif self.h is not None and self.h.function.is_smooth and x0 is not None:
            own = self.h.function.grad(self.h.operator(x))
        return self.shown(self.inner.init(None if x0 is None else x, own))

    def shown(self, last: State) -> RestatedState:
        other, x = self.inner.problem, last.x
        slopes = [term.function.grad(term.operator(x)) for term in self.f]
        if self.g:
            # The multiplier of g is what the rest leave.
            slopes.append(tree.scale(-1, tree.add(other.f.grad(x), other.K.adjoint(last.u))))
        terms = [*self.f, *self.g]
        if self.h is not None:
            terms, slopes = [*terms, self.h], [*slopes, last.u]
        return RestatedState(last, multiplier(self.problem, terms, slopes))

    def trial_steps(self, state: RestatedState) -> tuple[Step, Step]:
        gamma, tau = self.inner.trial_steps(state.last)
        gamma = jax.tree.map(lambda own: own / (1 + own * self.load), gamma)
        if not self.problem.g.has_weighted_prox:
            gamma = tree.smallest(gamma)

        def step(number: int, h: Function) -> Step:
            if self.h is not None and self._is_term_of_h and self.h.place == number:
                return tau
            bound = constant(h).smoothness if h.is_smooth else 1 / tree.largest(gamma)
            return filled(finite(jnp.asarray(bound, self.problem.dtype)))

        taus = tuple(step(number, h) for number, (h, _) in enumerate(listed_terms(self.problem)))
        return gamma, join_dual(self.problem, taus, jnp.ones_like(self.load))
