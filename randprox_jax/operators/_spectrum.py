"""Bounds on the singular values of a linear map that is known only by its action."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Inexact

from .._core import dtypes, tree
from .._core.numerics import safe_divide
from .._core.types import Constant, Like, Vector

# Up to this many rows or columns, forming the Gram matrix costs about as much as Lanczos.
_GRAM_SIZE = 128
# Lanczos underestimates the top eigenvalue by more than this share with the chance below.
_MARGIN = 0.04
_FAILURE_CHANCE = 1e-9


class Spectrum(eqx.Module):
    """Bounds on the eigenvalues of K'K and KK'. A lower bound of 0 claims nothing.

    Attributes:
        largest: at least |K|^2.
        smallest_input: |Kx|^2 >= smallest_input |x|^2 for all x.
        smallest_output: |K'u|^2 >= smallest_output |u|^2 for all u.
        smallest_positive: at most the smallest nonzero eigenvalue.
    """

    largest: Constant
    smallest_input: Constant = 0.0
    smallest_output: Constant = 0.0
    smallest_positive: Constant = 0.0

    def transposed(self) -> "Spectrum":
        """The bounds for K'."""
        return Spectrum(
            self.largest, self.smallest_output, self.smallest_input, self.smallest_positive
        )

    def in_units(self, unit: Float[Array, ""]) -> "Spectrum":
        """The bounds for unit * K. They stay bounds where the squares leave the dtype's range."""
        limits = jnp.finfo(unit.dtype)
        # Without the barrier XLA may form unit^2 first, and 0 * inf is NaN.
        largest, *lower = (
            jax.lax.optimization_barrier(bound * unit) * unit for bound in jax.tree.leaves(self)
        )
        largest = jnp.where(self.largest == 0, 0, jnp.maximum(largest, limits.tiny))
        return Spectrum(largest, *(jnp.minimum(bound, limits.max) for bound in lower))


def closed_form(largest: float, *lower: float) -> Spectrum:
    """Bounds from a formula, moved outward by enough to stay bounds when rounded to float32."""
    margin = 2.0**-23
    return Spectrum(largest * (1 + margin), *(bound * (1 - margin) for bound in lower))


def squares_spectrum(squares: Vector) -> Spectrum:
    """The bounds for a square operator with these squared singular values."""
    largest, smallest = tree.largest(squares), tree.smallest(squares)
    positive = tree.smallest(jax.tree.map(lambda a: jnp.where(a > 0, a, largest), squares))
    return Spectrum(largest, smallest, smallest, positive)


def diagonal_spectrum(diagonal: Vector) -> Spectrum:
    """The bounds for x -> diagonal * x."""
    sizes = jax.tree.map(jnp.abs, diagonal)
    unit = power_of_two(tree.largest(sizes))
    return squares_spectrum(jax.tree.map(lambda a: (a / unit) ** 2, sizes)).in_units(unit)


def power_of_two(size: Float[Array, ""]) -> Float[Array, ""]:
    """A number near `size` that divides without rounding; 1/2 for a size of 0."""
    exponent = jnp.frexp(jax.lax.stop_gradient(size))[1] - 1
    return jnp.ldexp(jnp.ones_like(size), jnp.minimum(exponent, jnp.finfo(size.dtype).maxexp - 2))


def gram_spectrum(gram: Inexact[Array, "n n"], inputs: int, outputs: int) -> Spectrum:
    """The bounds given by the smaller of K'K and KK', widened by their rounding error."""
    eigenvalues = jnp.linalg.eigvalsh(jax.lax.stop_gradient(gram))
    rounding = (len(gram) + math.sqrt(max(inputs, outputs))) * dtypes.epsilon(gram)
    slack = rounding * eigenvalues[-1]
    smallest = jnp.maximum(eigenvalues[0] - slack, 0)
    positive = jnp.min(jnp.where(eigenvalues > 2 * slack, eigenvalues, eigenvalues[-1])) - slack
    return Spectrum(
        largest=eigenvalues[-1] + slack,
        smallest_input=smallest * (inputs <= outputs),
        smallest_output=smallest * (outputs <= inputs),
        smallest_positive=positive,
    )


@eqx.filter_jit
def estimate_spectrum(operator: Any, like: Like) -> Spectrum:
    """The exact bounds for a small operator, and a Lanczos estimate of |K|^2 for a large one."""
    arrays, rest = eqx.partition(operator, eqx.is_inexact_array)
    operator = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    x = dtypes.with_precision(tree.zeros(like), dtypes.precision(operator, _stated(operator, like)))
    u = operator(x)
    x = tree.zeros(jax.eval_shape(operator.adjoint, u))
    inputs, outputs = _real_size(x), _real_size(u)
    if inputs <= outputs:
        apply_gram, start = _on_real_coordinates(lambda x: operator.adjoint(operator(x)), x)
    else:
        apply_gram, start = _on_real_coordinates(lambda u: operator(operator.adjoint(u)), u)
    if start.size <= _GRAM_SIZE:
        gram = jax.lax.map(apply_gram, jnp.eye(start.size, dtype=start.dtype))
        return jax.lax.stop_gradient(gram_spectrum(gram, inputs, outputs))
    return jax.lax.stop_gradient(Spectrum(top_eigenvalue(apply_gram, start)))


def _stated(operator: Any, like: Like) -> Like:
    # An operator's own numbers decide the precision; one without numbers goes by its domain.
    return like if dtypes.is_weak(operator) else ()


def _real_size(x: Vector) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


def _on_real_coordinates(
    linear_map: Callable[[Vector], Vector], zero: Vector
) -> tuple[Callable[[Array], Array], Array]:
    """The map on flat real vectors, which also covers maps that are linear only over the reals."""

    def split(x: Vector) -> Vector:
        return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else a, x)

    def join(model: Array, part: Any) -> Array:
        return jax.lax.complex(*part) if jnp.iscomplexobj(model) else part

    flat, unflatten = ravel_pytree(split(zero))

    def apply(coordinates: Array) -> Array:
        image = linear_map(jax.tree.map(join, zero, unflatten(coordinates)))
        return ravel_pytree(split(tree.conform(image, zero)))[0]

    return apply, flat


def top_eigenvalue(apply: Callable[[Array], Array], like: Float[Array, " n"]) -> Float[Array, ""]:
    """An upper bound on the top eigenvalue of a positive semidefinite map, by Lanczos.

    After k steps from a random start, the estimate is short by more than a share e with a chance
    of at most 1.648 sqrt(n) exp(-sqrt(e) (2k - 1)) (Kuczynski and Wozniakowski, 1992).
    """
    exponent = math.log(1.648 * math.sqrt(like.size) / _FAILURE_CHANCE)
    steps = math.ceil((exponent / math.sqrt(_MARGIN) + 1) / 2)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, current, coupling = carry
        residual = apply(current) - coupling * previous
        diagonal = jnp.vdot(current, residual)
        residual = residual - diagonal * current
        coupling = tree.norm(residual)
        return (current, safe_divide(residual, coupling), coupling), (diagonal, coupling)

    start = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    carry = (jnp.zeros_like(start), start / jnp.linalg.norm(start), jnp.zeros((), like.dtype))
    _, (diagonal, couplings) = jax.lax.scan(step, carry, length=steps)
    tridiagonal = jnp.diag(diagonal) + jnp.diag(couplings[:-1], 1) + jnp.diag(couplings[:-1], -1)
    return jnp.linalg.eigvalsh(tridiagonal)[-1] / (1 - _MARGIN)
