"""The one linear system of the frameworks."""

from collections.abc import Callable

import equinox as eqx

from ..._core import tree
from ..._core.derivatives import differentiated_as
from ..._core.types import Vector
from ...functions import NormalEquations, resolve
from ...operators import Operator
from ...problem import Problem


class System(eqx.Module):
    """shift I + K'K. It does not depend on the steps, so it is factorized once.

    The factors are a scalar, a diagonal or a fast transform where the type of K gives them.
    Otherwise they are those of K'K or, by Woodbury's identity, of KK' if that is smaller.
    """

    operator: Operator
    equations: NormalEquations | None
    shift: int = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, shift: int) -> "System":
        equations = NormalEquations(problem.K, problem.like) if problem.has("h") else None
        return cls(problem.K, equations, shift)

    def solve(self, r: Vector) -> Vector:
        """(shift I + K'K)^-1 r."""
        r = tree.scale(1 / self.shift, r)
        if self.equations is None:
            return r
        if self.equations.factors is None:
            return _by_equation(self, r)
        # The factors are constants, so derivatives in K must come from the equation.
        return differentiated_as(_by_equation, _by_factors)(self, r)


def _by_equation(system: System, r: Vector) -> Vector:
    assert system.equations is not None
    gram, factors = system.equations.gram(system.operator), system.equations.factors
    return _on_inputs(system, lambda r: resolve(gram, factors, 1 / system.shift, r), r)


def _by_factors(system: System, r: Vector) -> Vector:
    assert system.equations is not None
    factors = system.equations.factors
    assert factors is not None
    return _on_inputs(system, lambda r: factors.apply(lambda e: 1 / (1 + e / system.shift), r), r)


def _on_inputs(system: System, inverse: Callable[[Vector], Vector], r: Vector) -> Vector:
    """(I + K'K / shift)^-1 r, given that inverse for whichever of K'K and KK' was factorized."""
    assert system.equations is not None
    if not system.equations.on_outputs:
        return inverse(r)
    K = system.operator
    return tree.subtract_scaled(r, 1 / system.shift, K.adjoint(inverse(K(r))))
