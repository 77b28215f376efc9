"""Primal-dual steps in a full metric, for problems with few unknowns.

    x+ = x - M^-1 (grad f(x) + K'u),     M = Hessian + K' tau K
    u+ = prox_{tau h*}(u + tau K (2 x+ - x))

g is one more term, with K = I. For a quadratic f this is ADMM, and without terms it is Newton's
method, so correlated columns do not slow it. M is factorized once in each cycle. Any dual steps are
allowed, so those of a separable term follow its curvature entry by entry: long where a constraint
binds, short where it is slack.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...._core import dtypes, tree
from ...._core.flat import flat, product
from ...._core.sizes import added, count_numbers, filled, finite, full, inverted, mean
from ...._core.types import Index, Like, Scalar, Step, Vector
from ....functions import Function, Sum, Zero
from ....operators import Coupling, Identity, Operator, Square, dense_matrix
from ....problem import Problem, hessian_matrix, listed_terms
from ..._tuning._balance import blurred, first_weight, imbalance, length, rebalanced
from ..._tuning._scaling import equilibrate
from ._metric import SHORTEST_RESTART_CHECK, Metric, Point, Term, Tuning
from ._model import Model

# The Hessian of an f that is not quadratic may grow this much within a cycle.
_HEADROOM = 1.25
# A cycle should outlast its factorization, whose arithmetic is this much faster than a step's.
_PRODUCT_SPEEDUP, _LONGEST_WAIT = 5, 32


class Steps(NamedTuple):
    """M^-1 = root root'. `hessian` is kept if it varies."""

    root: Square
    taus: tuple[Step, ...]
    hessian: Square | None


class Factored(Metric):
    """`matrices` holds each K_i but the identities, and `hessian` that of f at zero.

    A piecewise loss in f follows the terms of h; `loss_curvature` bounds its Hessian's diagonal.
    """

    f: Function
    terms: tuple[Term, ...]
    curvature: Step
    first_tuning: Tuning
    matrices: tuple[Float[Array, "rows d"] | None, ...]
    hessian: Square
    model: Model | None
    loss_curvature: Step | None
    is_weighted: bool = eqx.field(static=True)
    is_definite: bool = eqx.field(static=True)

    name: ClassVar[str] = "restarted primal-dual, factorized metric"
    longest_share: ClassVar[float] = 0.05
    softening: ClassVar[float] = 0.1

    def __init__(self, problem: Problem):
        f, g, like, zero = problem.f, problem.g, problem.like, tree.zeros(problem.like)
        loss = _piecewise_loss(f, like)
        f = f if loss is None else Zero()
        self.f = Sum(f, g) if g.is_quadratic and problem.has("g") else f
        self.is_weighted = g.has_weighted_prox
        self.is_definite = f.is_quadratic and not g.is_quadratic
        self.hessian = finite(hessian_matrix(self.f, zero))
        curvature = ravel_pytree(zero)[1](jnp.maximum(jnp.diag(self.hessian), 0))
        self.curvature = curvature if f.is_quadratic else filled(curvature)
        listed = listed_terms(problem) + ([] if loss is None else [loss])
        terms = [_term(h, K, like, curvature) for h, K in listed]
        self.loss_curvature = loss and Coupling.of(loss[1], like, True).column_squares(
            jnp.asarray(loss[0].smoothness, problem.dtype)
        )
        scale = added(curvature, jnp.asarray(g.strong_convexity, problem.dtype))
        gradient = finite(self.f.grad(zero))
        self.model = Model.if_it_pays(self.f, gradient, self.hessian)
        weights = [first_weight(term.columns, scale, gradient) for term in terms]
        one = jnp.ones((), problem.dtype)
        if not g.is_quadratic:
            conjugate = g.conjugate().factorized()
            loads = (tree.scale(w, term.columns) for w, term in zip(weights, terms, strict=True))
            rows = filled(added(scale, *loads))
            rows = rows if conjugate.has_weighted_prox else mean(rows)
            terms, weights = [*terms, Term(conjugate, Identity(), rows, rows)], [*weights, one]
        self.terms = tuple(terms)
        self.matrices = tuple(
            None if term.K.matrix_kind == "identity" else dense_matrix(term.K, like)
            for term in terms
        )
        stacked = jnp.stack([*weights, one])
        taus = tuple(
            full(tau, term.K.image(like)) if term.conjugate.is_separable else tau
            for term, tau in zip(terms, self.weighted_rows(stacked), strict=True)
        )
        self.first_tuning = Tuning(stacked, one * (0 if f.is_quadratic else self.softening), taus)

    @property
    def shortest_restart_check(self) -> int:
        if not self.f.is_quadratic:
            return SHORTEST_RESTART_CHECK
        entries = tree.size((self.hessian, self.matrices))
        data = count_numbers(self.f) if self.model is None else 0
        steps = len(self.hessian) * entries // (entries + data // 4)
        return min(max(SHORTEST_RESTART_CHECK, steps // _PRODUCT_SPEEDUP), _LONGEST_WAIT)

    def start(self, x: Vector, duals: tuple[Vector, ...]) -> Point:
        if self.loss_curvature is not None:
            loss = self.terms[len(duals)]
            duals = (*duals, loss.conjugate.conjugate().grad(loss.K(x)))
        if len(duals) == len(self.terms):
            return Point(x, duals, None)
        # At a solution, the multiplier of g is what the other terms leave.
        model = self.model
        gradient = self.f.grad(x) if model is None else model.gradient(model.first_correction(), x)
        slope = self.lagrangian_gradient(Point(x, (*duals, tree.zeros(x)), None), finite(gradient))
        return Point(x, (*duals, tree.scale(-1.0, slope)), None)

    def steps(self, tuning: Tuning, anchor: Point) -> Steps:
        hessian = None
        if not self.f.is_quadratic:
            hessian = _HEADROOM * finite(hessian_matrix(self.f, anchor.x))
        M = self.hessian if hessian is None else hessian
        diagonal = tuning.stiffness * flat(self.curvature)
        for matrix, tau, u in zip(self.matrices, tuning.taus, anchor.duals, strict=True):
            if matrix is None:
                diagonal += flat(full(tau, u))
            else:
                M += product(matrix.T * flat(full(tau, u))[None], matrix)
        return Steps(_inverse_root(M, self._positive(jnp.diag(M) + diagonal)), tuning.taus, hessian)

    def diagonal_steps(self, tuning: Tuning) -> tuple[Step, tuple[Step, ...]]:
        # The rows of a dense matrix sum to about the root of their length times its diagonal.
        loads = added(self.curvature, *self.weighted_columns(tuning.weights))
        # A plain step takes the gradient of the loss.
        loads = loads if self.loss_curvature is None else added(loads, self.loss_curvature)
        loads = self._positive(loads)
        gamma = tree.reciprocal(loads if self.is_weighted else tree.largest(loads))
        return tree.divide(gamma, len(self.hessian) ** 0.5), self.weighted_rows(tuning.weights)

    def _positive(self, loads: Step) -> Step:
        # As a term, g puts a load on every entry.
        if not self.is_definite:
            return filled(loads)
        return jax.tree.map(lambda load: jnp.maximum(load, jnp.finfo(load.dtype).tiny), loads)

    def image(self, steps: Steps, point: Point, gradient: Vector) -> Point:
        slope, unflatten = ravel_pytree(self.lagrangian_gradient(point, gradient))
        move = unflatten(product(steps.root, product(slope, steps.root)))
        x = tree.subtract(point.x, move)
        return Point(x, self.ascend(point, tree.subtract(x, move), steps.taus), None)

    def residual(self, steps: Steps, point: Point, image: Point, gradient: Vector) -> Scalar:
        scaled = product(flat(self.lagrangian_gradient(point, gradient)), steps.root)
        return length(
            (1.0, inverted(steps.taus)), (scaled, tree.subtract(image.duals, point.duals))
        )

    def known_curvature(self, steps: Steps, change: Vector) -> Scalar:
        assert steps.hessian is not None
        return tree.inner(flat(change), product(steps.hessian, flat(change)))

    def imbalances(
        self, tuning: Tuning, point: Point, change: Point, curvature_met: Scalar
    ) -> Array:
        duals, primals, still = [], [], jnp.zeros_like(curvature_met)
        # Rounding in the gradient moves x along the null space of the Hessian, the further the
        # shorter the dual steps are. Such movement must not shorten them again.
        noise = dtypes.epsilon(curvature_met) ** 0.75 * length(self.curvature, point.x)
        noise = tree.scale(noise * self.f.is_quadratic, jax.tree.map(jnp.sqrt, self.curvature))
        for term, du, u in zip(self.terms, change.duals, point.duals, strict=True):
            cheapness, size = inverted(term.rows), length(term.columns, point.x)
            least = length(inverted(filled(term.columns)), noise)
            duals.append(blurred(length(cheapness, du), length(cheapness, u)) + least)
            primals.append(blurred(length(term.rows, term.K(change.x)), size))
        return imbalance(tuning.weights, jnp.stack([*duals, still]), jnp.stack([*primals, still]))

    def refined(self, tuning: Tuning, point: Point, change: Point, restarts: Index) -> Tuning:
        spread = dtypes.epsilon(point.x) ** -0.25

        def refine(tau: Array, even: Array, du: Array, u: Array, dz: Array, z: Array) -> Array:
            own = imbalance(tau, blurred(abs(du), abs(u)), blurred(abs(dz), abs(z)))
            return jnp.clip(rebalanced(tau, own, restarts, 0.5), even / spread, even * spread)

        taus = list(self.weighted_rows(tuning.weights))
        for i, term in enumerate(self.terms):
            if term.conjugate.is_separable:
                u, du = point.duals[i], change.duals[i]
                movements = du, u, term.K(change.x), term.K(point.x)
                taus[i] = jax.tree.map(refine, tuning.taus[i], full(taus[i], u), *movements)
        return tuning._replace(taus=tuple(taus))


def _piecewise_loss(f: Function, like: Like) -> tuple[Function, Operator] | None:
    """(loss, A), if f is such a loss of Ax. Its Hessian sees few rows, so its prox is used."""
    if f.is_quadratic or len(summands := f.as_summands(like)) != 1:
        return None
    loss, A = summands[0]
    is_piecewise = loss.has_prox and loss.as_pieces(A.image(like)) is not None
    return (loss, A) if is_piecewise and A.matrix_kind != "identity" else None


def _term(h: Function, K: Operator, like: Like, curvature: Step) -> Term:
    conjugate = h.conjugate().factorized()
    return Term(conjugate, K, *equilibrate(conjugate, K, like, curvature))


def _inverse_root(M: Square, diagonal: Array) -> Square:
    """For M with this diagonal, a triangular W with WW' just below M^-1."""
    unit, identity = lax.rsqrt(diagonal), jnp.eye(len(M), dtype=M.dtype)
    # Without the shift, rounding would drive x along the null space of M.
    shift = max(dtypes.epsilon(M) ** 0.7, 4 * len(M) * dtypes.epsilon(M))
    scaled = jnp.where(identity == 1, 1 + shift, unit[:, None] * M * unit[None])
    # LAPACK stores by columns, so these transposes save copies.
    factor = lax.linalg.cholesky(scaled.T, symmetrize_input=False)
    root = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True).T
    # A NaN anywhere reaches the last pivot.
    return unit[:, None] * jnp.where(jnp.isfinite(root[-1, -1]), root, identity / len(M) ** 0.5)
