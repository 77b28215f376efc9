"""Diagonal scaling, around a named method."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.derivatives import constant
from ..._core.sizes import added, filled, finite, full, typical
from ..._core.types import Numbers, Step, Vector
from ..._core.xla.staging import staged
from ...functions import Function, is_scalar
from ...operators import Operator, combine_weights
from ...problem import Blocks, Problem, curvatures, join_dual, listed_terms
from .._base import Solver, State, Stepper
from .._tuning._balance import first_weight
from .._tuning._scaling import equilibrate
from ._base import Viewing, WrappingSolver
from ._units import in_units, keeps_constants, keeps_identity


class Equilibrated(WrappingSolver):
    """Any method, run in units of x and Kx in which the columns and the rows are alike in size.

    Columns are scaled if g has a weighted prox and f is quadratic or `Composed`; rows if h is
    separable, and else each term as a whole. Where the method needs a form that this would spoil,
    only the rows are scaled, or only the columns, or nothing: the printed solution tells.
    Steps that the method is given are those of the scaled problem.
    """

    solver: Solver
    rank: ClassVar[int] = 2

    def wrap(self, problem: Problem) -> Stepper:
        for sides in (("rows", "columns"), ("rows",), ("columns",)):
            if (scaling := _scaling(problem, sides)) is None:
                continue
            try:
                inner = self.solver.bind(scaling.scaled)
            except (TypeError, ValueError):
                if _takes_form(self.solver, scaling.scaled):
                    raise
                continue
            return EquilibratedStepper(scaling.problem, inner, scaling.units, scaling.sides)
        return self.solver.bind(problem)


def _takes_form(solver: Solver, problem: Problem) -> bool:
    """Whether the solver accepts these types and shapes, whatever the numbers."""
    try:
        eqx.filter_eval_shape(lambda solver, problem: solver.bind(problem), solver, problem)
    except (TypeError, ValueError):
        return False
    return True


class Units(NamedTuple):
    """x = columns * y and u = rows * w. They are powers of two, so that nothing is rounded."""

    columns: Step
    rows: Step


class _Scaling(NamedTuple):
    problem: Problem
    scaled: Problem
    units: Units
    sides: str


@staged
def _scaling(problem: Problem, sides: tuple[str, ...]) -> _Scaling | None:
    """The problem with as much of these sides scaled as it allows; None if that is nothing."""
    gamma, taus = _diagonal_steps(constant(problem))
    may_scale = "columns" in sides and problem.g.has_weighted_prox and keeps_constants(problem.f)
    columns = _unit(full(gamma, problem.like)) if may_scale and not is_scalar(gamma) else None
    common = typical(gamma) if columns is None else 1.0

    def of_term(h: Function, K: Operator, tau: Step) -> Step | None:
        if columns is not None and keeps_identity(h, K):
            return tree.reciprocal(columns)
        tau = tree.scale(common, tau if h.is_separable else typical(tau))
        is_idle = is_scalar(tau) and not Blocks(problem).are_terms
        return None if is_idle or "rows" not in sides else _unit(tau)

    rows = tuple(of_term(*term, tau) for term, tau in zip(listed_terms(problem), taus, strict=True))
    scaled = {"rows": jax.tree.leaves(rows), "columns": columns is not None}
    if not (names := " and ".join(name for name in scaled if scaled[name])):
        return None
    one = jnp.ones((), problem.dtype)
    columns_or_one, *rows_or_ones = (one if own is None else own for own in (columns, *rows))
    units = Units(columns_or_one, join_dual(problem, tuple(rows_or_ones), one))
    return _Scaling(problem.factorized(), in_units(problem, columns, rows), units, names)


def _diagonal_steps(problem: Problem) -> tuple[Step, list[Step]]:
    """A primal step for each column and a dual step for each row, up to a factor near 1."""
    f, like = problem.f, problem.like
    own = problem.g.strong_convexity
    curvature = added(curvatures(f, like), jnp.asarray(own, problem.dtype))
    gradient, loads, taus = finite(f.grad(tree.zeros(like))), [curvature], []
    for h, K in listed_terms(problem):
        rows, columns = equilibrate(h.conjugate(), K, like, curvature)
        weight = first_weight(columns, curvature, gradient)
        loads.append(tree.scale(weight, columns))
        taus.append(tree.scale(weight, rows))
    return tree.reciprocal(filled(added(*loads))), taus


def _unit(steps: Step) -> Step:
    """The power of two that is nearest to the root of each step."""

    def nearest(step: Array) -> Array:
        exponent = jnp.nan_to_num(jnp.round(jnp.log2(step) / 2), posinf=0, neginf=0)
        return jnp.ldexp(jnp.ones_like(step), exponent.astype(jnp.int32))

    return jax.tree.map(nearest, steps)


class EquilibratedState(eqx.Module):
    """The method's state, shown in the user's units."""

    last: State
    units: Units

    @property
    def x(self) -> Vector:
        return tree.scale(self.units.columns, self.last.x)

    @property
    def u(self) -> Vector | None:
        return None if self.last.u is None else tree.scale(self.units.rows, self.last.u)

    @property
    def v(self) -> Vector:
        return tree.divide(self.last.v, self.units.columns)


class EquilibratedStepper(Viewing):
    """`problem` is the user's, and `inner` has the scaled one, with the steps `gamma` and `tau`."""

    given: Problem
    inner: Stepper
    units: Units
    sides: str = eqx.field(static=True)

    @property  # type: ignore[misc]
    def problem(self) -> Problem:  # type: ignore[override]
        return self.given

    @property
    def reason(self) -> str:
        return f"with scaled {self.sides}"

    def shown(self, last: State) -> EquilibratedState:
        return EquilibratedState(last, self.units)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> EquilibratedState:
        y, w = map(tree.divide, self.problem.start(x0, u0), self.units)
        return self.shown(self.inner.init(None if x0 is None else y, None if u0 is None else w))

    def resume(self, state: EquilibratedState) -> EquilibratedState:
        # In other units only the point carries over.
        is_alike = tree.every(jnp.asarray, jax.tree.map(jnp.equal, state.units, self.units))
        kept = self.shown(self.inner.resume(state.last))
        return tree.where(is_alike, kept, self.init(state.x, state.u))

    def trial_steps(self, state: EquilibratedState) -> tuple[Step, Step]:
        gamma, tau = (
            combine_weights(lambda step, unit: step * unit**2, steps, units)
            for steps, units in zip(self.inner.trial_steps(state.last), self.units, strict=True)
        )
        return gamma, tau
