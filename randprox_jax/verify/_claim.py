"""What is to be checked: a stepper's guarantee, with any parts replaced by the user's own."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.checks import Checked, Requirement, nonnegative, require_scalar
from .._core.dtypes import as_optional_inexact
from .._core.types import Scalar
from ..solvers import Guarantee, State, Stepper, is_built_in
from ._reference import Point


class Overrides(Checked):
    """The parts of the claim that the user gave."""

    rate: Any = eqx.field(converter=as_optional_inexact)
    noise: Any = eqx.field(converter=as_optional_inexact)
    lyapunov: Callable[[State, Point], Scalar] | None
    descent: Callable[[State, State, Point], Scalar] | None

    def requirements(self) -> Iterator[Requirement]:
        for name in ("lyapunov", "descent"):
            if not ((value := getattr(self, name)) is None or callable(value)):
                raise TypeError(f"{name} must be a function, got {value!r:.60}")
        if self.lyapunov is not None and self.rate is None:
            raise ValueError("A lyapunov function of your own needs its rate; 1 means no growth.")
        for name in ("rate", "noise"):
            if (value := getattr(self, name)) is not None:
                require_scalar(name, value)
        yield from nonnegative("noise", self.noise)
        if self.rate is not None:
            # A negative rate is a false claim, not a malformed one.
            holds = (self.rate <= 1) & (self.rate > -jnp.inf)
            yield Requirement(holds, "rate must be finite and at most 1, got {}", self.rate)

    def numbers(self, guarantee: Guarantee | None) -> tuple[float, float, bool]:
        """The rate, the noise, and whether the guarantee's own descent term counts."""
        if guarantee is None or self.lyapunov is not None:
            assert self.rate is not None
            return float(self.rate), 0.0 if self.noise is None else float(self.noise), False
        rate = guarantee.rate if self.rate is None else self.rate
        noise = guarantee.noise if self.noise is None else self.noise
        return float(rate), float(noise), self.rate is None

    def statement(self, guarantee: Guarantee | None) -> str:
        """The claim in words."""
        if guarantee is None or self.lyapunov is not None:
            return "A claim of your own, for your own Psi."
        if self.rate is None and self.noise is None and self.descent is None:
            return guarantee.statement
        return f"A claim of your own, for the Psi of this theorem: {guarantee.statement}"


class Claim(eqx.Module):
    """The functions in E[lyapunov(next) + descent] <= rate * lyapunov + noise.

    The free coordinates are the guarantee's. Without one they are all floating-point entries if the
    stepper declares its invariants, and else the x and u that `init` takes.
    """

    stepper: Stepper
    guarantee: Guarantee | None
    solution: Point
    own_lyapunov: Callable[[State, Point], Scalar] | None
    own_descent: Callable[[State, State, Point], Scalar] | None

    @classmethod
    def of(cls, stepper: Stepper, solution: Point, lyapunov: Any, descent: Any) -> "Claim":
        try:
            guarantee = stepper.guarantee(solution)
        except NotImplementedError as error:
            if lyapunov is None:
                raise ValueError(f"{error} Pass lyapunov= and rate= of your own.") from error
            guarantee = None
        return cls(stepper, guarantee, solution, lyapunov, descent)

    def lyapunov(self, state: State) -> Scalar:
        if self.own_lyapunov is not None:
            return self._scalar("lyapunov", self.own_lyapunov(state, self.solution))
        assert self.guarantee is not None
        return self._scalar("lyapunov", self.guarantee.lyapunov(state))

    def descent(self, state: State, following: State, keeps_proven: Array) -> Scalar:
        if self.own_descent is not None:
            return self._scalar("descent", self.own_descent(state, following, self.solution))
        if self.guarantee is None or self.own_lyapunov is not None:
            return self._scalar("descent", 0.0)
        proven = self._scalar("descent", self.guarantee.descent(state, following))
        return jnp.where(keeps_proven, proven, 0)

    @property
    def is_built_in(self) -> bool:
        """Whether the coordinates are the library's: they span the states and keep invariants."""
        return self.guarantee is not None and is_built_in(type(self.guarantee))

    @property
    def declares_invariants(self) -> bool:
        """Whether a user's own `resume` restores them."""
        return not is_built_in(type(self.stepper).resume)

    def restored(self, state: State) -> State:
        return self.stepper.resume(state) if self.declares_invariants else state

    def coordinates(self, state: State) -> PyTree[Array]:
        if self.guarantee is not None:
            return self.guarantee.coordinates(state)
        return _floating(state)[0] if self.declares_invariants else (state.x, state.u)

    def state(self, coordinates: PyTree[Array]) -> State:
        if self.guarantee is not None:
            return self.restored(self.guarantee.state(coordinates))
        if self.declares_invariants:
            return self.restored(eqx.combine(coordinates, _floating(self.stepper.init())[1]))
        return self.stepper.init(*coordinates)

    def _scalar(self, name: str, value: Any) -> Scalar:
        require_scalar(f"The value of {name}", value)
        return jnp.asarray(value, self.stepper.problem.dtype)


def _floating(state: State) -> tuple[State, State]:
    return eqx.partition(jax.tree.map(jnp.asarray, state), eqx.is_inexact_array)
