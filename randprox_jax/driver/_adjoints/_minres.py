"""MINRES (Paige and Saunders, 1975), which Lineax lacks.

On a symmetric indefinite system it takes about the square root of the steps that LSMR takes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Index, Scalar, Vector


class Search(NamedTuple):
    """Where MINRES stands.

    Attributes:
        residual: |b - Ay|, as the recurrence has it.
        was_flat: whether A nearly annihilated a residual, as it does when there is no solution.
        basis: the last two Lanczos vectors, and `beta` the entry that couples them.
        rotation: the last Givens rotation, and `pending` what it left in the next column.
    """

    y: Vector
    residual: Scalar
    steps: Index
    was_flat: Flag
    is_stuck: Flag
    basis: tuple[Vector, Vector]
    directions: tuple[Vector, Vector]
    beta: Scalar
    rotation: tuple[Scalar, Scalar]
    pending: tuple[Scalar, Scalar]


def minres(
    operator: Callable[[Vector], Vector], b: Vector, aim: Scalar, enough: Scalar, steps: Index | int
) -> Search:
    """Minimize |b - Ay| over Krylov spaces, for a symmetric A whose norm is about 1.

    It stops at a residual of `aim`, or of `enough` if the rest seems to lie in the null space,
    where going on would only blow y up.
    """
    epsilon, size = dtypes.epsilon(b), tree.norm(b)
    zero, zeros = jnp.zeros_like(size), tree.zeros(b)

    def is_running(at: Search) -> Flag:
        return (at.residual > aim) & (at.steps < steps) & ~at.is_stuck

    def step(at: Search) -> Search:
        (previous, v), (cosine, sine), (far, near) = at.basis, at.rotation, at.pending
        following = tree.subtract_scaled(operator(v), at.beta, previous)
        alpha = tree.inner(v, following)
        following = tree.subtract_scaled(following, alpha, v)
        beta = jnp.sqrt(tree.squared_norm(following))
        above, diagonal = cosine * near + sine * alpha, sine * near - cosine * alpha
        pending = sine * beta, -cosine * beta
        # This is |Ar| / |r| for the residual r so far.
        slope = jnp.sqrt(diagonal**2 + pending[1] ** 2)
        is_flat = slope <= 4 * epsilon**0.5
        is_stuck = (slope <= 16 * epsilon) | (is_flat & (at.residual <= enough))
        inverse = jnp.where(is_stuck, 0, lax.rsqrt(diagonal**2 + beta**2))
        cosine, sine = diagonal * inverse, jnp.where(is_stuck, 1, beta * inverse)
        direction = jax.tree.map(
            lambda v, older, old: (v - far * older - above * old) * inverse, v, *at.directions
        )
        return Search(
            y=tree.add_scaled(at.y, cosine * at.residual, direction),
            residual=sine * at.residual,
            steps=at.steps + 1,
            was_flat=at.was_flat | is_flat,
            is_stuck=is_stuck,
            basis=(v, tree.scale(safe_divide(1, beta), following)),
            directions=(at.directions[1], direction),
            beta=beta,
            rotation=(cosine, sine),
            pending=pending,
        )

    no, basis = jnp.array(False), (zeros, tree.scale(safe_divide(1, size), b))
    start = Search(
        zeros,
        size,
        jnp.int32(0),
        no,
        no,
        basis,
        (zeros, zeros),
        zero,
        (zero - 1, zero),
        (zero,) * 2,
    )
    return lax.while_loop(is_running, step, start)
