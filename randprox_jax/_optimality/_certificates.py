"""Proofs that a problem has no solution, from the direction in which its iterates drift.

A direction is only a guess. It counts if it is an exact proof for a K whose entries differ from
the given ones by a share `accuracy`, so neither slowness nor scaling can produce one. A prox with
step 0 is the projection on a domain, which is all that is needed to know of g and h.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.numerics import safe_divide
from .._core.probes import irregular
from .._core.types import Flag, Scalar, Step, Vector
from ..functions import Function
from ..problem import Problem, hessian_at

_SHORT_STRIDE = 1e-4


@jax.named_scope("certificates")
def proofs(
    problem: Problem,
    point: tuple[Vector, Vector | None],
    drift: tuple[Vector, Vector | None],
    gamma: Step,
    tau: Step,
    is_last: Flag,
) -> tuple[Flag, Flag]:
    """Whether the drift of x and u proves the problem infeasible, and whether unbounded.

    Newton steps leap where others drift, so the point itself is tried as a direction too.
    """
    x, u = point
    # A solve that has stalled will find no better direction.
    finest = 1e-9 if problem.dtype == jnp.float64 else 1e-5
    accuracy = jnp.where(is_last, 10 * finest, finest).astype(problem.dtype)

    def attempt(directions: tuple[Vector, Vector | None]) -> tuple[Flag, Flag]:
        infeasible = unbounded = jnp.array(False)
        if u is not None and can_be_infeasible(problem):
            infeasible = is_infeasible(problem, x, directions[1], tau, accuracy)
        if can_be_unbounded(problem):
            unbounded = is_unbounded(problem, u, directions[0], gamma, accuracy)
        return infeasible, unbounded

    both = jax.tree.map(lambda *own: jnp.stack(own), drift, point)
    infeasible, unbounded = jax.lax.map(attempt, both)
    return jnp.any(infeasible), jnp.any(unbounded)


def can_be_infeasible(problem: Problem) -> bool:
    """Whether h holds a constraint."""
    return problem.h.has_constraint


def can_be_unbounded(problem: Problem) -> bool:
    """Whether some term can hold a linear part. Losses, norms and indicators are bounded below."""
    return not all(term.is_bounded_below for term in (problem.f, problem.g, problem.h))


def is_infeasible(problem: Problem, x: Vector, drift: Vector, tau: Step, accuracy: Scalar) -> Flag:
    """Whether a hyperplane near the drift of u separates K dom g from dom h (Farkas).

    With normals n of dom h at z and m of dom g at x, every feasible point has
    <K'n + m, point> <= <n, z> + <m, x>. That fails if the left is 0 and the right below it.
    """
    K = problem.K
    z = problem.h.prox(K(x), 0.0)
    reach = 10 / accuracy * (tree.peak((x, z)) + tree.peak(K(x)))
    drift = _cleaned(tree.scale(safe_divide(1, tree.peak(drift)), drift), tau, accuracy)
    z, n, z_blur = _face(problem.h, z, drift, safe_divide(reach, tree.peak(drift)))
    normal_in_x, terms = K.adjoint(n), _summed(K.adjoint, n)
    # Entries that cancel are left out, so that every other one can be pushed far.
    push = jax.tree.map(lambda a, size: -a * (abs(a) > accuracy * size), normal_in_x, terms)
    stride = safe_divide(reach, tree.peak(push))
    x, m, x_blur = _face(problem.g, x, push, stride)
    left = tree.subtract(m, push)
    vanishes = tree.every(lambda a: a <= 0, _excess(left, accuracy, _magnitudes(push)))
    right = tree.inner(n, z) + tree.inner(m, x)
    sizes = tree.inner(_magnitudes((n, m, terms)), _magnitudes((z, x, x)))
    return vanishes & (right < -(10 * accuracy * sizes + z_blur + x_blur))


def is_unbounded(
    problem: Problem, u: Vector | None, drift: Vector, gamma: Step, accuracy: Scalar
) -> Flag:
    """Whether the objective falls at a steady rate along a ray near the drift of x.

    The rate is taken from the values at a distance of 1e100, or 1e17 in float32.
    """
    f, g, h, K = problem.f, problem.g, problem.h, problem.K
    far = 1e100 if problem.dtype == jnp.float64 else 1e17
    drift = _cleaned(drift, gamma, accuracy)
    x = g.prox(tree.scale(safe_divide(far, tree.peak(drift)), drift), 0.0)
    # Bounded entries have now fallen behind, and are noise beside the others.
    ray, image = jax.tree.map(lambda a: a * (abs(a) > far * accuracy**2), x), K(x)
    z = h.prox(image, 0.0)
    outside = _excess(tree.subtract(image, z), accuracy, _summed(K.__call__, ray))
    stays = tree.every(lambda a: a <= far * accuracy**2, outside)
    slope = first_slope = f.grad(tree.zeros(ray))
    if f.is_quadratic:
        hessian = hessian_at(f, tree.zeros(ray))
        curvature = _excess(hessian(ray), accuracy, _summed(hessian, ray))
        stays &= tree.every(lambda a: a <= 0, curvature)
    else:
        slope = f.grad(x)
    rates = jnp.stack([tree.inner(slope, ray), g.finite_part(x), h.finite_part(z)])
    sizes = jnp.sum(abs(rates)) + tree.inner(_magnitudes(first_slope), _magnitudes(ray))
    if u is not None:
        sizes += tree.inner(_magnitudes(u), _magnitudes(tree.subtract(image, z))) / accuracy**0.5
    return stays & (tree.peak(ray) > far / 10) & (jnp.sum(rates) < -(accuracy**0.5) * sizes)


def _face(
    function: Function, point: Vector, direction: Vector, stride: Scalar
) -> tuple[Vector, Vector, Scalar]:
    """The domain's point far along a direction, a normal there, and their product's rounding."""

    def project(point: Vector, stride: Scalar) -> tuple[Vector, Vector]:
        outside = tree.add_scaled(point, stride, direction)
        nearest = tree.conform(function.prox(outside, 0.0), point)
        return nearest, tree.scale(safe_divide(1, stride), tree.subtract(outside, nearest))

    # A long stride finds the face. From there a short one gives the normal with less rounding.
    strides = stride * jnp.array([1, _SHORT_STRIDE, _SHORT_STRIDE], stride.dtype)
    start = tree.conform(point, direction)
    nearest, normals = jax.lax.scan(project, start, strides)
    blur = 16 * dtypes.epsilon(point) * strides[-1] * tree.squared_norm(direction)
    # A box is projected on without rounding.
    blur = 0 * blur if function.is_separable else blur
    return nearest, jax.tree.map(lambda own: own[-1], normals), blur


def _cleaned(drift: Vector, step: Step, accuracy: Scalar) -> Vector:
    """The drift without the entries that are only noise, as measured in the method's metric."""
    sizes = tree.divide(_magnitudes(drift), jax.tree.map(jnp.sqrt, step))
    least = accuracy * tree.peak(sizes)
    return jax.tree.map(lambda a, size: a * (size > least), drift, sizes)


def _summed(linear_map: Callable[[Vector], Vector], v: Vector) -> Vector:
    """The size of what the map sums in each entry. One probe alone can cancel by chance."""
    images = jax.lax.map(lambda seed: linear_map(tree.scale(irregular(v, seed), v)), jnp.arange(4))
    return jax.tree.map(lambda own: jnp.max(abs(own), axis=0), images)


def _excess(values: Vector, share: Scalar, terms: Vector) -> Vector:
    return tree.subtract_scaled(_magnitudes(values), share, terms)


def _magnitudes(x: Vector) -> Vector:
    return jax.tree.map(jnp.abs, x)
