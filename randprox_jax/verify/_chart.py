"""Coordinates in which Psi is about the squared norm, and what rounding can hide in them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core import dtypes, tree
from .._core.flat import ravel_real
from .._core.types import Scalar, Step
from ..solvers import State
from ._claim import Claim
from ._reference import Point, Reference

Offset = Float[Array, " coordinates"]

# Up to this many coordinates each has its own scale. Beyond, those of one array share it.
_MOST_SCALES = 512
_PROBE = 0.03
# Estimates of error are multiplied by these. A step feels an error in several of its terms, and
# Psi is a long sum whose terms may cancel.
_SAFETY, _ULPS = 8, 32


class Allowance(NamedTuple):
    """By how much a true inequality can seem to fail.

    The reference solves a nearby problem exactly, and a step on that problem lands within a fixed
    distance of the real one. So the root of Psi is off by that distance, however ill-conditioned
    the problem is.

    Attributes:
        distance: that distance, with the rounding of a step, in units of the root of Psi.
        absolute: the rounding of differences of f, g and h, in units of Psi.
        relative: the rounding of Psi itself.
    """

    distance: Any
    absolute: Any
    relative: Any

    def at(self, size: Any, square: Any = 0.0, age: Any = 0) -> Any:
        """For values of Psi up to `size`, at an offset of this squared norm, `age` steps in."""
        # Running sums drift, and a Psi for decreasing steps magnifies errors as it goes.
        distance = self.distance * (1 + age)
        rounding = self.absolute * (1 + age) + self.relative * (size + square)
        return distance * (2 * size**0.5 + distance) + rounding


class Chart(eqx.Module):
    """The free coordinates as one real vector: an offset from the solution, scaled by Psi.

    Attributes:
        radius: the norm of offsets that are as large as the solution or the start.
        hull: if offsets are confined to an affine set, a point of it and an orthonormal basis.
    """

    center: PyTree[Array]
    scales: Offset
    radius: Scalar
    allowance: Allowance
    hull: tuple[Any, Any] | None = None

    @classmethod
    def of(cls, claim: Claim, reference: Reference, start: State, steps: Point) -> "Chart":
        """The chart around the reference. `steps` are gamma and tau."""
        point, epsilon = reference.point, dtypes.epsilon(reference.residual)
        signs = jax.tree.map(jnp.sign, _irregular(point))
        errors = Point(*map(tree.scale, steps, reference.doubt))
        probe = jax.tree.map(lambda a, sign: _probe_length(a) * sign, point, signs)
        zero = tree.zeros(point)
        moves = [
            zero,
            tree.scale(errors, signs),
            probe._replace(u=zero.u),
            zero._replace(u=probe.u),
        ]
        moved = jax.vmap(
            lambda move: claim.coordinates(claim.stepper.init(*tree.add(point, move)))
        )(jax.tree.map(lambda *leaves: jnp.stack(leaves), *moves))
        center = jax.tree.map(lambda leaf: leaf[0], moved)
        scales = _scales(lambda free: claim.lyapunov(claim.state(free)), center)
        flat = jax.vmap(lambda free: ravel_real(free)[0])(moved) * scales[None]
        _, felt, by_x, by_u = jnp.sum((flat - flat[:1]) ** 2, axis=1)
        # Psi may be in the units of the objective, or of x squared. This converts to them.
        by_x, by_u = by_x / _square(probe.x, steps.x), by_u / _square(probe.u, steps.u)
        unit = jnp.fmax(by_x, jnp.fmin(by_u, tree.largest(steps.x)))
        felt += unit * (_square(errors.x, steps.x) + _square(errors.u, steps.u))
        away = ravel_real(claim.coordinates(start))[0] * scales - flat[0]
        radius = jnp.maximum(tree.norm(flat[0]), tree.norm(away))
        radius = jnp.where(radius > 0, radius, jnp.min(scales))
        allowance = Allowance(
            distance=_SAFETY * (jnp.sqrt(felt) + epsilon * radius),
            absolute=_SAFETY * epsilon * unit * reference.objective_size,
            relative=jnp.asarray(_ULPS * epsilon, radius.dtype),
        )
        return cls(center, scales, radius, allowance)

    def coordinates(self, offset: Offset) -> PyTree[Array]:
        flat, unflatten = ravel_real(self.center)
        if self.hull is not None:
            point, basis = self.hull
            along = jnp.matmul(offset - point, basis, precision="highest")
            offset = point + jnp.matmul(basis, along, precision="highest")
        return unflatten(flat + offset / self.scales)

    def offset(self, coordinates: PyTree[Array]) -> Offset:
        return (ravel_real(coordinates)[0] - ravel_real(self.center)[0]) * self.scales


def _square(vector: PyTree[Array], step: Step) -> Scalar:
    """|vector|^2 / step, and 0 where a method has no use for the step."""
    ratio = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), tree.divide(vector, step))
    return tree.inner(vector, ratio)


def _irregular(like: PyTree[Array]) -> PyTree[Array]:
    """Fixed numbers without a pattern that an operator could annihilate."""

    def leaf(a: Array) -> Array:
        return jnp.asarray(np.random.default_rng(0).normal(size=a.shape), a.dtype)

    return jax.tree.map(leaf, like)


def _probe_length(leaf: Array) -> Scalar:
    return _PROBE * jnp.max(jnp.abs(leaf), initial=1)


def _scales(lyapunov: Callable[[PyTree[Array]], Scalar], center: PyTree[Array]) -> Offset:
    """The root of the curvature of Psi along each coordinate."""
    flat, unflatten = ravel_real(center)
    leaves = jax.tree.leaves(center)
    owners = np.repeat(np.arange(len(leaves)), [math.prod(leaf.shape) for leaf in leaves])
    owners = np.resize(owners, len(flat))
    groups = jnp.asarray(np.arange(len(flat)) if len(flat) <= _MOST_SCALES else owners)
    count = len(flat) if len(flat) <= _MOST_SCALES else len(leaves)
    probe = jnp.stack([_probe_length(leaf) for leaf in leaves])[owners] * jnp.sign(_irregular(flat))

    def along(group: Array) -> tuple[Scalar, Scalar]:
        move = jnp.where(groups == group, probe, 0)
        return lyapunov(unflatten(flat + move)), jnp.sum(move**2)

    # The last group is empty, and gives Psi at the center.
    values, squares = lax.map(along, jnp.arange(count + 1))
    weights = (jnp.abs(values[:-1] - values[-1]) / squares[:-1])[groups]
    weights = jnp.where(jnp.isfinite(weights), weights, 0)
    # What Psi does not see can still move the rest, so it is explored on the finest scale.
    largest = jnp.where(jnp.any(weights > 0), jnp.max(weights), 1)
    return jnp.sqrt(jnp.where(weights > dtypes.epsilon(flat) ** 2 * largest, weights, largest))
