"""Named methods that are instances of SDM."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.dtypes import as_optional_inexact
from ..._core.types import Scalar
from ..._core.xla.staging import staged
from ...functions import Function, SquaredNorm
from ...problem import Blocks, Problem
from ...randomizers import Identity, Importance, Randomizer
from .._base import Solver, Stepper
from .._randprox import RandProx
from ._normals import is_affine
from ._solver import SDM, decouple


class SDCA(Solver):
    """Stochastic dual coordinate ascent, for min lam |x - c|^2 / 2 + sum of m terms h_j(K_j x).

    Each step maximizes the dual in one u_j, and x = c - K'u / lam. It is SDM with uniform draws and
    gamma = 1 / (lam m), started at such an x. From any other x0 it is still SDM, and converges.
    The squared norm may stand in f, in g or in both.

    Steps on single rows suit a CPU, or a large batch.
    """

    @staged
    def bind(self, problem: Problem) -> Stepper:
        return decouple(SDM(), problem, _ridge("SDCA", problem))


class Dykstra(Solver):
    """The point nearest to c in an intersection of sets, by one projection a step.

    It is SDCA for f = `SquaredNorm(center=c)` and indicators h_j.

    Steps on single rows suit a CPU, or a large batch.
    """

    @staged
    def bind(self, problem: Problem) -> Stepper:
        _require("Dykstra", problem.h.is_indicator, "every term of h to be an indicator")
        return decouple(SDM(), problem, _ridge("Dykstra", problem))


class Kaczmarz(Solver):
    """x <- the projection of x on one affine constraint, drawn uniformly.

    With f = `SquaredNorm(center=c)` it finds the solution nearest to c, and without f and g the one
    nearest to x0. It is SDCA with no table, so u is None; `SDCA` takes the same steps and keeps u.

    Steps on single rows suit a CPU, or a large batch.
    """

    @staged
    def bind(self, problem: Problem) -> Stepper:
        _require("Kaczmarz", is_affine(problem.h), "h to be affine constraints, such as `Point(b)`")
        has_objective = problem.has("f") or problem.has("g")
        ridge = _ridge("Kaczmarz", problem) if has_objective else SquaredNorm()
        return decouple(SDM(multipliers=False), problem, ridge)


class SPDHG(Solver):
    """The stochastic primal-dual hybrid gradient method, for min g(x) + sum of h_j(K_j x).

        z = prox_{gamma g}(z - gamma K'u - gamma K_j'(the last change of u_j) / p_j)
        u_j <- prox_{tau_j h_j*}(u_j + tau_j K_j z)                  for a newly drawn j

    It takes any K_j, and is SDM where they are tight frames. The state's x is z with the last
    term of the next step already in it.

    Steps on single rows suit a CPU, or a large batch.

    Args:
        randomizer: how blocks are sampled. By default one is, uniformly.
        gamma: the primal step, by default that of `RandProx`.
        tau: the dual step, or one for each block. By default p_j / (gamma |K_j|^2).
        check_steps: set it to False to run with steps that no theorem covers.
    """

    randomizer: Randomizer | None = None
    gamma: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    tau: Float[Array, "*blocks"] | None = eqx.field(default=None, converter=as_optional_inexact)
    check_steps: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not self._general(Identity()).randomizer.keeps_or_drops:
            raise TypeError(
                f"SPDHG samples blocks, and {type(self.randomizer).__name__} does not. "
                "RandProx takes any randomizer."
            )

    def _general(self, default: Randomizer) -> RandProx:
        randomizer = default if self.randomizer is None else self.randomizer
        return RandProx(randomizer, gamma=self.gamma, tau=self.tau, check_steps=self.check_steps)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        _require(
            "SPDHG", not problem.has("f"), "a problem without f; pass it as g if it has a prox"
        )
        m = Blocks(problem).count if problem.has("h") else 1
        uniform = Importance(jnp.full(m, 1 / m, problem.dtype)) if m > 1 else Identity()
        return self._general(uniform).bind(problem)


def _ridge(method: str, problem: Problem) -> Function:
    """f + g, which must be a multiple of the squared distance from a point."""
    present = [getattr(problem, name) for name in "fg" if problem.has(name)]
    form = "f + g to be a `SquaredNorm` with one weight, plus any linear term"
    _require(method, bool(present) and all(term.is_isotropic for term in present), form)
    _require(method, problem.has("h"), "a problem with h")
    return sum(present[1:], present[0])


def _require(method: str, holds: bool, form: str) -> None:
    if not holds:
        raise ValueError(f"{method} needs {form}. SDM and RandProx solve more general forms.")
