"""The theorem that all frameworks share."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core import tree
from ..._core.types import Scalar, Vector
from .._guarantee import NO_THEOREM, Guarantee

if TYPE_CHECKING:
    from ._kernel import ActivatedState, ActivatedStepper, Variables


class ActivatedGuarantee(Guarantee):
    """Psi = |(z, w) - (z*, w*)|^2 / pi, where each block is active with probability pi.

    A step loses relaxation (2 - relaxation) |R|^2 on average, for the residual R of all blocks.
    """

    stepper: Any
    fixed_point: Any
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar

    theorems: ClassVar[tuple[str, ...]] = (
        NO_THEOREM,
        "No linear rate. Psi falls on average by a multiple of the squared residual, and x "
        "converges almost surely (Combettes and Madariaga, Theorem 3).",
    )

    @staticmethod
    @eqx.filter_jit
    def of(stepper: "ActivatedStepper", x: Vector, u: Vector) -> "ActivatedGuarantee":
        fixed, relaxation = stepper.init(x, u), stepper.relaxation
        applies = (stepper.gamma > 0) & (relaxation > 0) & (relaxation < 2)
        return ActivatedGuarantee(
            stepper=stepper,
            fixed_point=(fixed.z, fixed.w),
            theorem=applies.astype(int),
            rate=jnp.ones_like(relaxation),
            noise=jnp.zeros_like(relaxation),
        )

    def lyapunov(self, state: "ActivatedState") -> Scalar:
        error = tree.subtract(self.coordinates(state), self.fixed_point)
        return self.stepper.steps_per_pass * tree.squared_norm(error)

    def descent(self, state: "ActivatedState", following: "ActivatedState") -> Scalar:
        relaxation = self.stepper.relaxation
        return relaxation * (2 - relaxation) * tree.squared_norm(self.stepper.residuals(state))

    def coordinates(self, state: "ActivatedState") -> "Variables":
        return state.z, state.w

    def state(self, coordinates: "Variables") -> "ActivatedState":
        return self.stepper.state_of(coordinates)
