"""The theorem that all frameworks share."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core import tree
from ..._core.types import Scalar, Vector
from ..._core.xla.staging import jit
from .._guarantee import NO_THEOREM, Guarantee
from ._frameworks import W

if TYPE_CHECKING:
    from ._kernel import ActivatedState, ActivatedStepper, Variables


class ActivatedGuarantee(Guarantee):
    """Psi = the sum over blocks of |Z_i - Z_i*|^2 / pi_i, where i is active with probability pi_i.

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
    @jit
    def of(stepper: "ActivatedStepper", x: Vector, u: Vector) -> "ActivatedGuarantee":
        fixed, applies = (
            stepper.init(x, u),
            tree.every(jnp.asarray, [c.holds for c in stepper.conditions]),
        )
        return ActivatedGuarantee(
            stepper=stepper,
            fixed_point=(fixed.z, fixed.w),
            theorem=applies.astype(int),
            rate=jnp.ones_like(stepper.gamma),
            noise=jnp.zeros_like(stepper.gamma),
        )

    def lyapunov(self, state: "ActivatedState") -> Scalar:
        stepper, error = self.stepper, tree.subtract(self.coordinates(state), self.fixed_point)
        if stepper.sampler is None:
            return stepper.steps_per_pass * tree.squared_norm(error)
        squares = [
            (jax.vmap(tree.squared_norm) if rows else tree.squared_norm)(error[side][term])
            for (side, term), rows in zip(stepper.slots, stepper.layout.rows, strict=True)
        ]
        squares += [tree.squared_norm(error[W])] if stepper.layout.has_solve else []
        return jnp.sum(jnp.hstack(squares) / stepper.sampler.probabilities)

    def descent(self, state: "ActivatedState", following: "ActivatedState") -> Scalar:
        relaxation = self.stepper.relaxation_at(state.steps)
        return relaxation * (2 - relaxation) * tree.squared_norm(self.stepper.residuals(state))

    def coordinates(self, state: "ActivatedState") -> "Variables":
        return state.z, state.w

    def state(self, coordinates: "Variables") -> "ActivatedState":
        return self.stepper.state_of(coordinates)
