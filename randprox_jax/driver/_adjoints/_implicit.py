"""Derivatives from the optimality conditions."""

import dataclasses
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._core import dtypes, tree
from ..._core.checks import all_requirements, is_concrete, positive, require_count, require_scalar
from ..._core.dtypes import as_inexact
from ..._core.precision import at_full_precision
from ..._core.sizes import full, typical
from ..._core.types import Flag, Scalar, Vector
from ..._core.xla.staging import compiled_under_grad, jit
from ..._optimality import Settled, center, central_pair, default_rtol, is_newton_cheap, newton_cost
from ...problem import Problem, Structure
from ...solvers import Solver, Stepper
from .._solution import Solution
from ._base import Adjoint, Run, frozen, known, without_tangents
from ._conditions import Conditions, Steps
from ._system import Factorized, Pair, System, refused
from ._undefined import jvp_unless_failed, replayed, undefined

if TYPE_CHECKING:
    import lineax as lx

# Where units differ less than this, the shortest of many derivatives is that in the user's own.
_EVEN = 32


class ImplicitAdjoint(Adjoint):
    """Differentiates the conditions that hold at a solution:

        x = prox_{gamma g}(x - gamma grad f(x) - gamma K'u),      u = prox_{tau h*}(u + tau Kx)

    The derivatives of `x`, `u` and `objective` do not depend on the solver, the key, the start or
    the number of steps. They exist in both modes and to any order.

    Args:
        linear_solver: a Lineax solver for the linearized conditions, which are not symmetric and
            are often singular. By default they are factorized where that is affordable, and else
            solved by MINRES.
        max_steps: the most steps of an iterative linear solver.
        smoothing: above 0, x and u get the derivatives of the point of the central path at which
            each product of a slack and its multiplier has this value. Their values stay exact. It
            gives a linear program, whose solution is piecewise constant in its costs, a useful
            gradient. The terms must be smooth or piecewise linear-quadratic.

    Examples:
        >>> def first(weight):
        ...     problem = rp.models.lasso(np.eye(2), np.array([3.0, 0.5]), weight)
        ...     return rp.solve(problem, adjoint=rp.ImplicitAdjoint()).x[0]
        >>> print(f"{jax.grad(first)(1.0):.2f}")
        -1.00
    """

    linear_solver: "lx.AbstractLinearSolver | None"
    max_steps: int = eqx.field(static=True)
    smoothing: Scalar | None

    def __init__(
        self,
        linear_solver: "lx.AbstractLinearSolver | None" = None,
        max_steps: int = 100_000,
        *,
        smoothing: ArrayLike = 0,
    ):
        if linear_solver is not None and not _is_lineax_solver(linear_solver):
            raise TypeError(
                f"linear_solver must be a Lineax solver such as `lineax.SVD()`, "
                f"got {linear_solver!r:.60}"
            )
        self.linear_solver = linear_solver
        self.max_steps = min(require_count("max_steps", max_steps), 2**30)
        require_scalar("smoothing", smoothing)
        if isinstance(smoothing, int | float) and smoothing == 0:
            self.smoothing = None
            return
        self.smoothing = as_inexact(smoothing)
        for requirement in positive("smoothing", self.smoothing):
            requirement.enforce()

    @property
    def needs_stepper(self) -> bool:
        return self.smoothing is not None

    def bind(self, solver: Solver, problem: Problem) -> Stepper:
        solver, problem = frozen((solver, problem))
        structure = Structure(problem)
        if self.smoothing is not None and not (
            newton_cost(structure) < math.inf and structure.is_piecewise
        ):
            raise ValueError(
                "smoothing needs a real problem on one device, banded or with at most 2048 "
                "unknowns, whose terms are smooth or piecewise linear-quadratic, such as boxes and "
                "1-norms."
            )
        if known((solver, problem)) is None:
            stepper = without_tangents(lambda: solver.bind(problem))
        else:
            with jax.core.eval_context():
                stepper = solver.bind(problem)
        # Under an eager `grad` the numbers are known again here, so a bad one can be named.
        if is_concrete(stepper):
            for requirement in all_requirements(stepper):
                requirement.enforce()
        return stepper

    def attach(self, solution: Solution, run: Run) -> Solution:
        return (_attach_now if run.is_known else _attach)(run, self, solution)


def _is_lineax_solver(value: Any) -> bool:
    import lineax as lx

    return isinstance(value, lx.AbstractLinearSolver)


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
    settled: Settled | None = None

    def completed(self, conditions: Conditions) -> "_Point":
        if self.steps is not None:
            return self
        u = self.u
        if self.v is not None:
            u, is_found = conditions.multiplier(self.x, self.v, u, self.rtol)
            u = tree.scale(jnp.where(is_found, 1, jnp.nan), u)
        if conditions.settle is not None:
            settled = conditions.settle(self.x, u, self.rtol)
            steps = Steps(*settled.steps)
            # The subgradient that settling found has digits that the gradient of f has lost.
            left = tree.add(conditions.field((settled.x, settled.u))[0], settled.subgradient)
            correction = tree.scale(steps.gamma, left), tree.zeros(u)
            if dtypes.precision(u) == jnp.float32 and conditions.has_kinks:
                correction = tree.add(correction, conditions.rest_of_the_way(settled, correction))
            return dataclasses.replace(
                self, u=u, steps=steps, correction=correction, settled=settled
            )
        steps = conditions.steps((self.x, u), *self.residuals)
        correction = conditions.correction((self.x, u), steps, self.rtol)
        return dataclasses.replace(self, u=u, steps=steps, correction=correction)


def _attached(run: Run, adjoint: ImplicitAdjoint, solution: Solution) -> Solution:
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
    if adjoint.smoothing is not None:
        mu = frozen(adjoint.smoothing).astype(problem.dtype)
        x, u = _smoothed(problem, point, mu, run.throw)
    rest = undefined(solution, (conditions, run.solver, run.start))
    return dataclasses.replace(rest, x=x, u=u if has_u else None, objective=objective)


_attach = jit(_attached)
_attach_now = compiled_under_grad(_attached, lambda run: is_newton_cheap(Structure(run.problem)))


def _smoothed(problem: Problem, point: _Point, mu: Scalar, throw: bool) -> Pair:
    """The solution, with the derivatives of the central path."""
    w = frozen((point.x, point.u))
    interior, scales, is_central = without_tangents(lambda: center(problem, *w, mu))

    def check(answer: Array, has_failed: Flag) -> Array:
        return refused(answer, has_failed | (~is_central & jnp.any(answer != 0)), throw)

    replay = eqx.filter_closure_convert(partial(central_pair, problem, interior, scales, mu, check))
    return replayed(replay, w, point.is_ok, throw)


@eqx.filter_custom_jvp
def _optimum(
    conditions: Conditions, point: _Point, adjoint: ImplicitAdjoint, throw: bool
) -> tuple[Pair, Scalar]:
    return (point.x, point.u), point.objective


@_optimum.def_jvp
@at_full_precision
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    conditions, point, adjoint, throw = primals
    point = frozen(point).completed(frozen(conditions))
    # Higher derivatives see the solution move, because this call has the same rule.
    outputs = w, _ = _optimum(conditions, point, adjoint, throw)
    if (settled := point.settled) is not None:
        w = tree.add((settled.x, settled.u), tree.subtract(w, frozen(w)))
    steps, corrected = point.steps, tree.add(w, point.correction)
    units = jax.tree.map(jnp.sqrt, tuple(steps))

    def pack(w: Pair) -> Pair:
        return _as_real(tree.divide(w, units))

    def unpack(z: Pair) -> Pair:
        return tree.scale(units, _from_real(z, w))

    def forward(conditions: Conditions) -> Pair:
        return tree.subtract_scaled(corrected, tuple(steps), conditions.field(w))

    _, field = jax.linearize(conditions.field, w)
    _, prox = jax.linearize(lambda v: conditions.prox(v, steps), ahead := forward(conditions))
    factorized = None
    if settled is not None:
        fixed = frozen(conditions)
        inverse, transposed = fixed.inverses(settled, jax.linearize(fixed.field, frozen(w))[1])
        inverses = (
            lambda r: pack(inverse(unpack(r))),
            lambda c: tree.scale(units, transposed(tree.divide(c, units))),
        )
        weights = tuple(_evening(full(unit, own)) for unit, own in zip(units, w, strict=True))
        factorized = Factorized(
            inverses, weights, settled.penalty, settled.is_singular, settled.is_settled
        )
    system = System(
        lambda z: pack(prox(unpack(z))),
        lambda z: _as_real(tree.scale(units, field(unpack(z)))),
        point.rtol,
        adjoint.linear_solver,
        adjoint.max_steps,
        throw,
        factorized,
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


def _evening(units: Vector) -> Vector:
    """The factors that make the units equal, if they nearly are; else 1."""
    is_even = tree.largest(units) <= _EVEN * tree.smallest(units)
    return jax.tree.map(lambda own: jnp.where(is_even, typical(units) / own, 1), units)


def _as_real(w: Pair) -> Pair:
    """Each complex leaf as its two parts: a prox is linear over the reals only."""
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else a, w)


def _from_real(z: Pair, like: Pair) -> Pair:
    def join(model: Array, parts: Any) -> Array:
        return lax.complex(*parts) if jnp.iscomplexobj(model) else parts

    return jax.tree.map(join, like, z)
