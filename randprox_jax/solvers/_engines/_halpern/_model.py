"""The gradient of a quadratic f from its Hessian, where that is far smaller than its data."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ...._core import tree
from ...._core.flat import product
from ...._core.sizes import count_numbers
from ...._core.types import Index, Vector
from ...._core.xla.batching import either
from ....functions import Function
from ....operators import Square

# A model pays if the data hold this many times as many numbers as the Hessian, and the second
# number beside.
_LEAST_GAIN, _LEAST_SAVING = 2, 4096
# Between two corrections, the model is used for this many times the arithmetic of one, or at
# most the second number of steps.
_PATIENCE, _LONGEST_WAIT = 32, 1024


class Correction(NamedTuple):
    """What rounding made the model miss, at the point of step `time`."""

    error: Vector
    time: Index


class Model(eqx.Module):
    """grad f(x) = slope + hessian x."""

    slope: Vector
    hessian: Square

    @classmethod
    def if_it_pays(cls, f: Function, slope: Vector, hessian: Square) -> "Model | None":
        is_expensive = count_numbers(f) >= _LEAST_GAIN * hessian.size + _LEAST_SAVING
        # In float32, the rounding of a singular Hessian would drive x along its null space.
        is_safe = f.is_quadratic and hessian.dtype == jnp.float64
        return cls(slope, hessian) if is_expensive and is_safe else None

    def first_correction(self) -> Correction:
        return Correction(tree.zeros(self.slope), jnp.zeros((), jnp.int32))

    def gradient(self, correction: Correction, x: Vector) -> Vector:
        entries, unflatten = ravel_pytree(x)
        modeled = tree.add(self.slope, unflatten(product(self.hessian, entries)))
        return tree.add(modeled, correction.error)

    def corrected(self, f: Function, old: Correction, x: Vector, time: Index) -> Correction:
        """The correction at x, if it is time for a new one."""

        def renewed() -> Correction:
            missed = tree.subtract(f.grad(x), self.gradient(old, x))
            return Correction(tree.add(old.error, missed), time)

        wait = min(_PATIENCE * count_numbers(f) // self.hessian.size, _LONGEST_WAIT)
        return either(time - old.time >= wait, renewed, lambda: old)
