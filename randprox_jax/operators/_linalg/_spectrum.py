"""Bounds on the singular values of a linear map that is known only by its action."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Inexact

from ..._core import dtypes, tree
from ..._core.derivatives import constant
from ..._core.numerics import safe_divide
from ..._core.types import Constant, Like, Vector
from ..._core.xla.staging import jit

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
        smallest_positive: at most the smallest nonzero eigenvalue. Where eigenvalues are computed,
            those lost in the rounding of the largest count as zero.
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


def transform_spectrum(squares: Vector) -> Spectrum:
    """`squares_spectrum`, widened by the rounding error of the fast transform that gave them."""
    bounds = squares_spectrum(jax.lax.stop_gradient(squares))
    rounding = (4 + math.log2(tree.size(squares))) * dtypes.epsilon(squares)
    largest, *lower = jax.tree.leaves(bounds)
    slack = rounding * jnp.sqrt(largest)
    widened = (jnp.maximum(jnp.sqrt(bound) - slack, 0) ** 2 for bound in lower)
    return Spectrum(largest * (1 + 2 * rounding), *widened)


@jit
def estimate_spectrum(operator: Any, like: Like) -> Spectrum:
    """The exact bounds for a small operator, and a Lanczos estimate of |K|^2 for a large one."""
    operator, x = _prepared(operator, like)
    u = tree.zeros(operator.image(x))
    inputs, outputs = real_size(x), real_size(u)
    first, second = operator.__call__, operator.adjoint
    if inputs > outputs:
        first, second, x = second, first, u
    # In this unit the squares stay in range.
    unit = _gain(first, x)
    apply_gram, zero = on_real_coordinates(
        lambda x: tree.divide(second(tree.divide(first(x), unit)), unit), x
    )
    if zero.size <= _GRAM_SIZE:
        bounds = gram_spectrum(matrix_of(apply_gram, zero), inputs, outputs)
    else:
        bounds = Spectrum(top_eigenvalue(apply_gram, zero))
    return jax.lax.stop_gradient(bounds.in_units(unit))


class EigenvalueRange(NamedTuple):
    """What is known of a symmetric P that should be positive semidefinite.

    Attributes:
        lower: at most the smallest eigenvalue, if P is positive semidefinite.
        upper: at least the largest eigenvalue, likewise.
        witness: at least the smallest eigenvalue, so that a negative one proves P indefinite.
    """

    lower: Constant
    upper: Constant
    witness: Constant

    @classmethod
    def of(cls, eigenvalues: Any) -> "EigenvalueRange":
        """From all computed eigenvalues, in ascending order, as a NumPy or JAX array."""
        rounding = (len(eigenvalues) + 4) * dtypes.epsilon(eigenvalues)
        slack = rounding * abs(eigenvalues).max()
        return cls((eigenvalues[0] - slack).clip(0), eigenvalues[-1] + slack, eigenvalues[0])


@jit
def estimate_eigenvalues(operator: Any, like: Like) -> EigenvalueRange:
    """The exact range for a small symmetric operator, and a Lanczos estimate for a large one."""
    operator, x = _prepared(operator, like)
    apply, zero = on_real_coordinates(operator.__call__, x)
    if zero.size <= _GRAM_SIZE:
        bounds = EigenvalueRange.of(jnp.linalg.eigvalsh(matrix_of(apply, zero)))
    else:
        ritz = _ritz_values(apply, zero)
        bounds = EigenvalueRange(0.0, ritz[-1] / (1 - _MARGIN), ritz[0])
    return jax.lax.stop_gradient(bounds)


def _prepared(operator: Any, like: Like) -> tuple[Any, Vector]:
    """The operator as a constant, and the zero of its domain in the precision to work in."""
    operator = constant(operator)
    # An operator's own numbers decide the precision; one without numbers goes by its domain.
    dtype = dtypes.precision(operator, like if dtypes.is_weak(operator) else ())
    x = dtypes.with_precision(tree.zeros(like), jnp.promote_types(dtype, jnp.float32))
    return operator, tree.zeros(jax.eval_shape(lambda x: operator.adjoint(operator(x)), x))


def _gain(linear_map: Callable[[Vector], Vector], like: Like) -> Float[Array, ""]:
    """Roughly the size of the map's entries."""

    def probe(leaf: Array) -> Array:
        # Irregular, and far cheaper to compile than random numbers.
        at = jnp.arange(1, leaf.size + 1, dtype=dtypes.precision(leaf))
        return jnp.sin(at * at).reshape(leaf.shape).astype(leaf.dtype)

    peak = tree.largest(jax.tree.map(jnp.abs, linear_map(jax.tree.map(probe, like))))
    return power_of_two(peak)


def real_size(x: Vector) -> int:
    """The dimension over the reals."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


def _split(x: Vector) -> Vector:
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else a, x)


def real_coordinates(x: Vector) -> Array:
    """One flat vector of all real and imaginary parts."""
    return ravel_pytree(_split(x))[0]


def on_real_coordinates(
    linear_map: Callable[[Vector], Vector], zero: Vector
) -> tuple[Callable[[Array], Array], Array]:
    """The map on flat real vectors, which also covers maps that are linear only over the reals."""

    def join(model: Array, part: Any) -> Array:
        return jax.lax.complex(*part) if jnp.iscomplexobj(model) else part

    flat, unflatten = ravel_pytree(_split(zero))

    def apply(coordinates: Array) -> Array:
        image = linear_map(jax.tree.map(join, zero, unflatten(coordinates)))
        return real_coordinates(tree.conform(image, zero))

    return apply, flat


def matrix_of(apply: Callable[[Array], Array], like: Array) -> Inexact[Array, "m n"]:
    """The matrix of a map on flat vectors, one column at a time."""
    return jax.lax.map(apply, jnp.eye(like.size, dtype=like.dtype)).T


def top_eigenvalue(apply: Callable[[Array], Array], like: Float[Array, " n"]) -> Float[Array, ""]:
    """An upper bound on the top eigenvalue of a positive semidefinite map, by Lanczos."""
    return _ritz_values(apply, like)[-1] / (1 - _MARGIN)


def _ritz_values(apply: Callable[[Array], Array], like: Float[Array, " n"]) -> Float[Array, " k"]:
    """The Lanczos estimates of the eigenvalues of a symmetric map, in ascending order.

    After k steps from a random start, the last is short by more than a share e with a chance
    of at most 1.648 sqrt(n) exp(-sqrt(e) (2k - 1)) (Kuczynski and Wozniakowski, 1992). Lost
    orthogonality only repeats estimates, and an exhausted Krylov space only adds zeros.
    """
    exponent = math.log(1.648 * math.sqrt(like.size) / _FAILURE_CHANCE)
    steps = math.ceil((exponent / math.sqrt(_MARGIN) + 1) / 2)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, current, coupling = carry
        residual = apply(current) - coupling * previous
        diagonal = tree.inner(current, residual)
        residual = residual - diagonal * current
        coupling = tree.norm(residual)
        return (current, safe_divide(residual, coupling), coupling), (diagonal, coupling)

    start = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    carry = (jnp.zeros_like(start), start / jnp.linalg.norm(start), jnp.zeros((), like.dtype))
    _, (diagonal, couplings) = jax.lax.scan(step, carry, length=steps)
    tridiagonal = jnp.diag(diagonal) + jnp.diag(couplings[:-1], 1) + jnp.diag(couplings[:-1], -1)
    return jnp.linalg.eigvalsh(tridiagonal)
