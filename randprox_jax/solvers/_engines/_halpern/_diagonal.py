"""Accelerated primal-dual steps in a diagonal metric, for problems of any size.

    x+ = prox_{gamma g}(x - gamma (grad f(y) + K'u))
    u+ = prox_{tau h*}(u + tau K (2 x+ - x))
    y+ = (y + pace (2 x+ - x)) / (1 + pace)

This is the method of Chambolle and Pock with f dualized in its own Bregman distance, which makes it
Nesterov's acceleration (Lan and Zhou, 2018). It needs 1 / gamma >= pace Hessian + K' tau K.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...._core import tree
from ...._core.numerics import safe_sqrt
from ...._core.sizes import added, filled, finite, inverted, mean
from ...._core.types import Like, Scalar, Step, Vector
from ....functions import Function, Sum, Zero
from ....operators import Identity, Operator, holds_data
from ....problem import Problem, curvatures, hessian_at, listed_terms
from ..._tuning._balance import blurred, first_weight, imbalance, length
from ..._tuning._scaling import equilibrate, overshoot
from ._metric import Metric, Point, Term, Tuning


class Steps(NamedTuple):
    gamma: Step
    taus: tuple[Step, ...]
    pace: Scalar


class Diagonal(Metric):
    """`curvature` bounds the Hessian of f at zero, and a term's `columns` its K' rows K."""

    f: Function
    g: Function
    terms: tuple[Term, ...]
    curvature: Step
    first_tuning: Tuning
    is_weighted: bool = eqx.field(static=True)

    model: ClassVar[None] = None  # type: ignore[misc]
    name: ClassVar[str] = "restarted primal-dual, diagonal metric"
    longest_share: ClassVar[float] = 0.36
    softening: ClassVar[float] = 0.7

    def __init__(self, problem: Problem):
        f, g, like = problem.f, problem.g, problem.like
        listed, self.is_weighted = listed_terms(problem), g.has_weighted_prox
        gradient, scale = finite(f.grad(tree.zeros(like))), curvatures(f, like)
        curvature = self._pooled(scale)
        if f.is_quadratic and f.is_separable and Sum(g, f).has_prox and listed:
            f, g, curvature = Zero(), Sum(g, f), jnp.zeros((), problem.dtype)
        elif f.is_quadratic and tree.size(curvature) == 1:
            curvature = jnp.asarray(f.smoothness, problem.dtype)
        else:
            curvature = curvature if f.is_quadratic else filled(curvature)
            factor = overshoot(hessian_at(f, tree.zeros(like)), curvature, like)
            curvature = tree.scale(jnp.where(factor > 0, factor, 1), curvature)
        if not listed and f.is_separable and f.is_quadratic:
            # If f is linear nothing else sets the primal step, and an empty term lets it grow.
            listed = [(Zero(), Identity())]
        self.f, self.g, self.curvature = f, g, curvature
        scale = added(scale, jnp.asarray(problem.g.strong_convexity, problem.dtype))
        pooled = self._pooled(scale)
        self.terms = tuple(scaled_term(h, K, like, pooled, self.is_weighted) for h, K in listed)
        weights = [first_weight(term.columns, scale, gradient) for term in self.terms]
        one = jnp.ones((), problem.dtype)
        self.first_tuning = Tuning(jnp.stack([*weights, one]), one)

    def _pooled(self, sizes: Step) -> Step:
        return sizes if self.is_weighted else mean(sizes)

    def start(self, x: Vector, duals: tuple[Vector, ...]) -> Point:
        empty = (tree.zeros(x),) * (len(self.terms) - len(duals))
        return Point(x, duals + empty, None if isinstance(self.f, Zero) else x)

    def steps(self, tuning: Tuning, anchor: Point) -> Steps:
        pace = tuning.weights[-1]
        return Steps(self._gamma(tuning, pace), self.weighted_rows(tuning.weights), pace)

    def diagonal_steps(self, tuning: Tuning) -> tuple[Step, tuple[Step, ...]]:
        return self._gamma(tuning, 1.0), self.weighted_rows(tuning.weights)

    def _gamma(self, tuning: Tuning, pace: Scalar | float) -> Step:
        smooth = tree.scale(pace * tuning.stiffness, self.curvature)
        return tree.reciprocal(filled(added(smooth, *self.weighted_columns(tuning.weights))))

    def image(self, steps: Steps, point: Point, gradient: Vector) -> Point:
        forward = tree.subtract_scaled(
            point.x, steps.gamma, self.lagrangian_gradient(point, gradient)
        )
        x = tree.conform(self.g.prox(forward, steps.gamma), point.x)
        ahead, trailing = tree.add(x, tree.subtract(x, point.x)), point.trailing
        if trailing is not None:
            share = steps.pace / (1 + steps.pace)
            trailing = tree.add_scaled(trailing, share, tree.subtract(ahead, trailing))
        return Point(x, self.ascend(point, ahead, steps.taus), trailing)

    def residual(self, steps: Steps, point: Point, image: Point, gradient: Vector) -> Scalar:
        change = tree.subtract(image, point)
        smooth = None if change.trailing is None else tree.scale(steps.pace, self.curvature)
        return length(Point(inverted(steps.gamma), inverted(steps.taus), smooth), change)

    def imbalances(
        self, tuning: Tuning, point: Point, change: Point, curvature_met: Scalar
    ) -> Array:
        def moved(weights: Step, movement: Vector, position: Vector) -> Scalar:
            return blurred(length(weights, movement), length(weights, position))

        parts = list(zip(self.terms, change.duals, point.duals, strict=True))
        duals = [moved(inverted(term.rows), du, u) for term, du, u in parts]
        primals = [moved(term.columns, change.x, point.x) for term in self.terms]
        # The pace is the root of the curvature met, as a share of the largest: at most 1.
        bound = tree.scale(tuning.stiffness, self.curvature)
        smooth = moved(bound, change.x, point.x) * (point.trailing is not None)
        met = jnp.minimum(blurred(safe_sqrt(curvature_met), length(bound, point.x)), smooth)
        return imbalance(tuning.weights, jnp.stack([*duals, met]), jnp.stack([*primals, smooth]))


def scaled_term(h: Function, K: Operator, like: Like, curvature: Step, is_weighted: bool) -> Term:
    """h(Kx) with its steps. Its columns differ only if the prox of g `is_weighted`."""
    conjugate = h.conjugate().factorized()
    rows, columns = equilibrate(conjugate, K, like, curvature)
    if holds_data(K, like):
        columns = columns if is_weighted else mean(columns)
        factor = overshoot(lambda x: K.adjoint(tree.scale(rows, K(x))), columns, like)
        columns = tree.scale(factor, columns)
    return Term(conjugate, K, rows, columns)
