"""Derivatives from the optimality conditions."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from ..._core import tree
from ..._core.checks import all_requirements, is_concrete, require_count
from ..._core.types import Flag, Scalar, Vector
from ..._optimality import default_rtol
from ...problem import Problem
from ...solvers import Solver, Stepper
from .._solution import Solution
from ._base import Adjoint, Run, frozen, without_tangents
from ._conditions import Conditions, Steps
from ._system import Pair, System
from ._undefined import jvp_unless_failed, undefined


class ImplicitAdjoint(Adjoint):
    """Differentiates the conditions that hold at a solution:

        x = prox_{gamma g}(x - gamma grad f(x) - gamma K'u),      u = prox_{tau h*}(u + tau Kx)

    The derivatives of `x`, `u` and `objective` do not depend on the solver, the key, the start or
    the number of steps. They exist in both modes and to any order.

    Args:
        linear_solver: a Lineax solver for the linearized conditions, which are not symmetric and
            are often singular. By default they are solved matrix-free, by MINRES on a symmetric
            form. Either way the residual is checked.
        max_steps: the most steps of the default linear solver.
    """

    linear_solver: lx.AbstractLinearSolver | None
    max_steps: int = eqx.field(static=True)

    def __init__(
        self, linear_solver: lx.AbstractLinearSolver | None = None, max_steps: int = 100_000
    ):
        if not isinstance(linear_solver, lx.AbstractLinearSolver | None):
            raise TypeError(
                f"linear_solver must be a Lineax solver such as `lineax.SVD()`, "
                f"got {linear_solver!r:.60}"
            )
        self.linear_solver = linear_solver
        self.max_steps = min(require_count("max_steps", max_steps), 2**30)

    def bind(self, solver: Solver, problem: Problem) -> Stepper:
        solver, problem = frozen((solver, problem))
        stepper = without_tangents(lambda: solver.bind(problem))
        # Under an eager `grad` the numbers are known again here, so a bad one can be named.
        if is_concrete(stepper):
            for requirement in all_requirements(stepper):
                requirement.enforce()
        return stepper

    def attach(self, solution: Solution, run: Run) -> Solution:
        return _attach(self, solution, run)


class _Point(eqx.Module):
    """A solution. The rule fills in the last fields, and u if the method kept only v = K'u."""

    x: Vector
    u: Vector
    v: Vector | None
    objective: Scalar
    residuals: tuple[Scalar, Scalar]
    rtol: Scalar
    is_ok: Flag
    steps: Steps | None = None
    correction: Pair | None = None

    def completed(self, conditions: Conditions) -> "_Point":
        if self.steps is not None:
            return self
        u = self.u
        if self.v is not None:
            u, is_found = conditions.multiplier(self.x, self.v, u, self.rtol)
            u = tree.scale(jnp.where(is_found, 1, jnp.nan), u)
        steps = conditions.steps((self.x, u), *self.residuals)
        correction = conditions.correction((self.x, u), steps, self.rtol)
        return dataclasses.replace(self, u=u, steps=steps, correction=correction)


@eqx.filter_jit
def _attach(adjoint: ImplicitAdjoint, solution: Solution, run: Run) -> Solution:
    problem, rtol = run.problem, frozen(run.rtol)
    conditions, stats, has_u = Conditions.of(problem), solution.stats, solution.u is not None
    point = _Point(
        x=solution.x,
        u=solution.u if has_u else tree.zeros(problem.dual_like),
        v=None if has_u else solution.state.v,
        objective=solution.objective,
        residuals=(stats.primal_residual, stats.dual_residual),
        rtol=jnp.where(rtol > 0, rtol, default_rtol(problem.dtype)),
        is_ok=solution.success,
    )
    (x, u), objective = _optimum(conditions, point, adjoint, run.throw)
    rest = undefined(solution, (conditions, run.solver, run.start))
    return dataclasses.replace(rest, x=x, u=u if has_u else None, objective=objective)


@eqx.filter_custom_jvp
def _optimum(
    conditions: Conditions, point: _Point, adjoint: ImplicitAdjoint, throw: bool
) -> tuple[Pair, Scalar]:
    return (point.x, point.u), point.objective


@_optimum.def_jvp
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    conditions, point, adjoint, throw = primals
    point = frozen(point).completed(frozen(conditions))
    # Higher derivatives see the solution move, because this call has the same rule.
    outputs = w, _ = _optimum(conditions, point, adjoint, throw)
    steps, corrected = point.steps, tree.add(w, point.correction)
    units = tuple(jnp.sqrt(step) for step in steps)

    def pack(w: Pair) -> Pair:
        return _as_real(tree.divide(w, units))

    def unpack(z: Pair) -> Pair:
        return tree.scale(units, _from_real(z, w))

    def forward(conditions: Conditions) -> Pair:
        return tree.subtract_scaled(corrected, tuple(steps), conditions.field(w))

    _, field = jax.linearize(conditions.field, w)
    _, prox = jax.linearize(lambda v: conditions.prox(v, steps), ahead := forward(conditions))
    system = System(
        lambda z: pack(prox(unpack(z))),
        lambda z: _as_real(tree.scale(units, field(unpack(z)))),
        point.rtol,
        adjoint.linear_solver,
        adjoint.max_steps,
        throw,
    )

    def at_fixed_point(conditions: Conditions) -> tuple[Pair, Scalar]:
        value = conditions.value((w[0], corrected[1]), ahead[0], steps)
        return conditions.prox(forward(conditions), steps), value

    def jvp(tangent: Conditions) -> tuple[Pair, Scalar]:
        values, slopes = eqx.filter_jvp(at_fixed_point, (conditions,), (tangent,))
        push, slope = eqx.combine(slopes, tree.zeros(values))
        return unpack(system.solve(pack(push))), slope

    if throw:
        return outputs, jvp(tangents[0])
    return outputs, jvp_unless_failed(jvp, outputs, conditions, tangents[0], point.is_ok)


def _as_real(w: Pair) -> Pair:
    """Each complex leaf as its two parts: a prox is linear over the reals only."""
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else a, w)


def _from_real(z: Pair, like: Pair) -> Pair:
    def join(model: Array, parts: Any) -> Array:
        return lax.complex(*parts) if jnp.iscomplexobj(model) else parts

    return jax.tree.map(join, like, z)
