"""The steps of a method as matrices, where they are affine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from .._core import tree
from .._core.draws import Draw, Outcomes, TooManyOutcomesError
from .._core.flat import ravel_real
from ..solvers import Stepper
from ._compile import unoptimized
from ._reference import residual

# An affine map at this multiple of a unit vector shows a column of its matrix, and no offset.
_FAR = 2.0**100
_BATCH = 32
# How far, relative to its terms, a step may be from the affine map.
_AFFINE = 1e-9


class NoExactRateError(ValueError):
    """The rate cannot be computed for this method on this problem."""

    def __init__(self, reason: str):
        super().__init__(f"There is no exact rate: {reason}.")


class AffineSteps(NamedTuple):
    """With probability p[k] a step takes s to matrices[k] @ s + offsets[k].

    s is the flat state in `units` that balance its fields, so that one tolerance suits them all.

    Attributes:
        reading: the matrix that gives x.
    """

    p: np.ndarray
    matrices: np.ndarray
    offsets: np.ndarray
    reading: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, stepper: Stepper, most_numbers: int) -> "AffineSteps":
        like = jax.eval_shape(lambda: stepper.init())
        if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(like)):
            raise NoExactRateError("the state holds a counter or a flag, so steps are not affine")
        draws, p = jax.device_get(_outcomes(stepper))
        leaves = jax.tree.leaves(like)
        fields = np.repeat(np.arange(len(leaves)), [leaf.size for leaf in leaves])
        fields = np.tile(fields, 1 + any(jnp.iscomplexobj(leaf) for leaf in leaves))
        if len(p) * (size := len(fields)) ** 2 > most_numbers:
            raise NoExactRateError(
                f"{len(p):,} outcomes of {size:,} x {size:,} entries each are too many to hold"
            )

        def steps(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            padded = np.resize(states, (-(-len(states) // _BATCH), _BATCH, size))
            parts = zip(*(_steps(stepper, batch, draws, len(p)) for batch in padded), strict=True)
            following, x = (np.concatenate(part)[: len(states)] for part in parts)
            return following[:, p > 0], x

        following, x = steps(np.vstack([np.zeros(size), _FAR * np.eye(size)]))
        matrices = (following[1:] - following[0]).transpose(1, 2, 0) / _FAR
        if not np.isfinite(matrices).all():
            raise NoExactRateError(_NOT_AFFINE)
        units = _units(matrices, fields)
        matrices, offsets = matrices * units / units[:, None], following[0] / units
        scale = np.abs(offsets).max() or 1.0
        # A kink may lie at any distance.
        distances = scale * np.geomspace(1e-6, 1e24, _BATCH)[:, None]
        probes = distances * np.random.default_rng(0).normal(size=(_BATCH, size))
        expected = (matrices @ probes.T).transpose(2, 0, 1) + offsets
        terms = scale + distances * max(np.abs(matrices).sum(-1).max(), 1)
        if not np.all(abs(steps(probes * units)[0] / units - expected) <= _AFFINE * terms[:, None]):
            raise NoExactRateError(_NOT_AFFINE)
        return cls(p[p > 0], matrices, offsets, x[1:].T / _FAR * units, units)

    def starts(self, stepper: Stepper) -> tuple[np.ndarray, np.ndarray]:
        """The state for x0 = 0, and as rows the directions in which x0 moves it."""
        size = len(self.reading)
        states = np.asarray(_starts(stepper, np.vstack([np.zeros(size), _FAR * np.eye(size)])))
        directions = (states[1:] - states[0]) / self.units
        return states[0] / self.units, directions / (np.abs(directions).max() or 1)

    def residuals(self, stepper: Stepper, states: np.ndarray) -> np.ndarray:
        """The optimality residual at each state."""
        return np.asarray(_residuals(stepper, states * self.units))


_NOT_AFFINE = (
    "a step is not affine in the state. That needs quadratic terms or linear equations, a linear "
    "randomizer, and steps of fixed length"
)


def _units(matrices: np.ndarray, fields: np.ndarray) -> np.ndarray:
    sizes, count = np.abs(matrices).max(axis=0), fields.max() + 1
    blocks = np.eye(count)
    np.maximum.at(blocks, (fields[:, None], fields), sizes)
    return scipy.linalg.matrix_balance(blocks, permute=False, separate=True)[1][0][fields]


@unoptimized
def _outcomes(stepper: Stepper) -> Outcomes:
    if not stepper.is_random:
        return Outcomes(stepper.draw(jax.random.key(0)), jnp.ones(1))
    try:
        return Outcomes(*stepper.outcomes())
    except TooManyOutcomesError as error:
        raise NoExactRateError(f"every outcome of a step is needed. {error}".rstrip(".")) from None


def _unflatten(stepper: Stepper) -> Any:
    return ravel_real(stepper.init())[1]


@unoptimized
def _steps(stepper: Stepper, states: Array, draws: Draw, count: int) -> tuple[Array, Array]:
    def step(flat: Array) -> tuple[Array, Array]:
        state = _unflatten(stepper)(flat)
        each = jax.vmap(lambda draw: ravel_real(stepper.apply(state, draw))[0], axis_size=count)
        return each(draws), ravel_real(state.x)[0]

    return jax.vmap(step)(states)


@unoptimized
def _starts(stepper: Stepper, points: Array) -> Array:
    as_x = ravel_real(tree.zeros(stepper.problem.like))[1]
    return jax.vmap(lambda x: ravel_real(stepper.init(as_x(x)))[0])(points)


@unoptimized
def _residuals(stepper: Stepper, states: Array) -> Array:
    return jax.vmap(lambda flat: residual(stepper, _unflatten(stepper)(flat)))(states)
