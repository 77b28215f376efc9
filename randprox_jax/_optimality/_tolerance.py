"""When the residuals of a trial count as small, and when to look."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import dtypes, tree
from .._core.checks import Checked, Requirement, nonnegative, require_scalar
from .._core.numerics import safe_divide
from .._core.sizes import finite
from .._core.types import Constant, Flag, Index, Scalar
from ..problem import Problem
from ._check import Residual, Trial, finite_objective

# The promise at the default rtol, and the share of it that an estimate may use.
_OBJECTIVE_RTOL, _CAUTION = {"float64": 1e-6, "float32": 1e-3}, 0.5
_VANISHING = {"float64": 1e-18, "float32": 1e-10}
# An entry whose own terms are small is held to this share of the whole tolerance.
SMALL_ENTRY_SHARE = 0.001
# Checks lie at least this many passes apart, and further as the solve gets long.
_FEWEST_PASSES = 10
_PASSES_PER_ROOT = 3


def default_rtol(dtype: np.dtype) -> float:
    return 1e-7 if dtype == np.float64 else 1e-5


class Verdict(NamedTuple):
    """How one residual compares with its tolerance.

    Attributes:
        norm: the 2-norm of the residual.
        size: the 2-norm of its terms.
        excess: the residual as a multiple of the tolerance, in the test that it fails by more.
        stretch: how much longer the next trial's step should be, to keep rounding out of the way.
        only_vanished: whether it is met only because its terms have vanished.
    """

    is_met: Flag
    norm: Scalar
    size: Scalar
    excess: Scalar
    stretch: Scalar
    only_vanished: Flag


class Tolerance(Checked):
    """|residual| <= atol + rtol |terms|, and no large entry hides a small one."""

    rtol: Scalar
    atol: Scalar

    @classmethod
    def of(cls, rtol: Any, atol: Any, dtype: np.dtype) -> "Tolerance":
        """The tolerance in this precision, with the default for each None."""

        def converted(name: str, value: Any) -> Any:
            require_scalar(name, value)
            if isinstance(value, int | float):
                return np.asarray(value, dtype)
            return dtypes.with_precision(dtypes.as_inexact(value), dtype)

        rtol = default_rtol(dtype) if rtol is None else rtol
        return cls(converted("rtol", rtol), converted("atol", 0.0 if atol is None else atol))

    def requirements(self) -> tuple[Requirement, ...]:
        return (*nonnegative("rtol", self.rtol), *nonnegative("atol", self.atol))

    def judge(self, residual: Residual, data_size: Scalar) -> Verdict:
        """The verdict. Terms that are only rounding beside `data_size` have vanished, and pass."""
        epsilon = dtypes.epsilon(self.rtol)
        norm, size = tree.norms(residual.terms, residual.value, residual.terms)
        # A point that has run off so far that its terms are all noise must not pass.
        noise = jnp.minimum(residual.noise, size / 100) * jnp.minimum(
            self.rtol / default_rtol(self.rtol.dtype), 1
        )
        allowed = self.atol + self.rtol * size + noise
        floor = jnp.maximum(SMALL_ENTRY_SHARE * self.rtol, 8 * epsilon) * size + residual.rounding
        spread = self.rtol * math.sqrt(tree.size(residual.terms))
        relative = jax.tree.map(
            lambda value, terms: safe_divide(value, self.atol + spread * terms + floor + noise),
            residual.value,
            residual.terms,
        )
        by_entry = tree.squared_norm(relative)
        is_small = (norm + residual.rounding <= allowed) & (by_entry <= 1)
        has_vanished = size + residual.rounding <= jnp.minimum(self.rtol, 100 * epsilon) * data_size
        stretch = safe_divide(16 * residual.rounding, jnp.maximum(allowed, norm / 100), 1)
        excess = safe_divide(norm, allowed, jnp.where(norm == 0, 0, jnp.inf))
        excess = jnp.maximum(excess, jnp.sqrt(by_entry))
        is_met = (is_small | has_vanished) & jnp.isfinite(size)
        return Verdict(is_met, norm, size, excess, stretch, has_vanished & ~is_small)

    @property
    def looseness(self) -> Scalar:
        """rtol as a multiple of its default, and at least 1."""
        return (self.rtol / default_rtol(self.rtol.dtype)).clip(min=1)

    @property
    def last_digits(self) -> float:
        """The share of a number that counts as its rounding."""
        return _OBJECTIVE_RTOL[self.rtol.dtype.name] ** 2

    @property
    def objective_share(self) -> Scalar:
        """The share of the objective that its estimated error may be."""
        return (_OBJECTIVE_RTOL[self.rtol.dtype.name] * self.looseness * _CAUTION).clip(max=1)

    def allowed_error(self, problem: Problem, trial: Trial) -> Scalar:
        """How far from the optimum the objective may seem to be, before rounding is allowed for."""
        objective = finite(abs(finite_objective(problem, trial.x)))
        # Residuals of the size atol are worth this much.
        return self.objective_share * objective + self.atol * tree.norm((trial.x, trial.u))

    @property
    def vanishing(self) -> Scalar:
        """The share of its quadratic terms at which an objective that tends to 0 has arrived."""
        return _VANISHING[self.rtol.dtype.name] * self.looseness


def steps_to_next_check(steps: Index, steps_per_pass: Constant) -> Scalar:
    """About 3 sqrt(passes so far) passes, which balances time in checks against overshoot."""
    passes = jnp.maximum(_FEWEST_PASSES, _PASSES_PER_ROOT * jnp.sqrt(steps / steps_per_pass))
    return jnp.ceil(passes * steps_per_pass)


def default_max_steps(steps_per_pass: Constant) -> Scalar:
    """100,000 steps or 10,000 passes, whichever is more."""
    return jnp.maximum(100_000, 10_000 * steps_per_pass)
