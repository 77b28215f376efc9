"""A function with one planted fault fails the clause that is meant to catch it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from randprox_jax import functions as fn
from tests.functions import checks
from tests.functions.contract import Case
from tests.functions.subject import Subject


class Norm(fn.Function):
    """weight |x| + |x|^2 / 2."""

    weight: jax.Array
    fault: str = eqx.field(static=True)

    def __call__(self, x):
        weight = 1.0 if self.fault == "value" else self.weight
        return weight * jnp.linalg.norm(x) + x @ x / 2

    def prox(self, v, step=1.0):
        peak = jax.lax.stop_gradient(jnp.max(jnp.abs(v)))
        unit = 1.0 if self.fault == "overflow" else jnp.where(peak > 0, peak, 1)
        safe = v if self.fault == "kink" else jnp.where(peak > 0, v, self.weight * step / 4)
        weight = jax.lax.stop_gradient(self.weight) if self.fault == "slope" else self.weight
        reach = weight if self.fault == "step" else weight * step
        share = reach / (unit * jnp.linalg.norm(safe / unit))
        share = jax.lax.stop_gradient(share) if self.fault == "frozen" else share
        x = jnp.where(share < 1, (1 - share) * v, 0) / (1 + step)
        if self.fault == "overflow":
            x = jnp.where(jnp.isinf(v @ v), 0, x)
        return x.astype(np.float64) if self.fault == "dtype" else x

    @property
    def strong_convexity(self):
        return 1.5 if self.fault == "convexity" else 1.0

    @property
    def smoothness(self):
        return 3.0 if self.fault == "smoothness" else math.inf

    @property
    def is_smooth(self):
        return False

    @property
    def is_separable(self):
        return self.fault == "separable"

    def conjugate(self):
        return fn.SquaredNorm() if self.fault == "conjugate" else super().conjugate()


def subject(fault):
    def value(x, weight):
        return weight * np.linalg.norm(x) + x @ x / 2

    def prox(v, step, weight):
        return v * max(0, 1 - step * weight / max(np.linalg.norm(v), 1e-300)) / (1 + step)

    return Subject(Case("norm", lambda w: Norm(w, fault), (0.7,), value=value, prox=prox))


def test_without_a_fault_it_passes():
    sound = subject("none")
    for clause in checks.CLAUSES:
        clause(sound)


@pytest.mark.parametrize(
    ("fault", "clause", "message"),
    [
        ("value", checks.value, "value"),
        ("step", checks.prox, "prox"),
        ("convexity", checks.identities, "strong convexity"),
        ("smoothness", checks.identities, "smoothness"),
        ("conjugate", checks.identities, "conjugate's prox"),
        ("separable", checks.structure, "is_separable"),
        ("dtype", checks.float32, "dtype of (prox|value)"),
        ("overflow", checks.extremes, "prox in float32"),
        ("kink", checks.derivatives, "finite"),
        ("slope", checks.derivatives, "reverse mode"),
        ("frozen", checks.derivatives, "reverse mode"),
        ("kink", checks.second_derivatives, "finite"),
        ("slope", checks.second_derivatives, "forward mode"),
        ("dtype", checks.concrete, "dtype of prox"),
    ],
)
def test_a_fault_is_caught(fault, clause, message):
    with pytest.raises(AssertionError, match=message):
        clause(subject(fault))
