"""The description of RandProx."""

from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..._core.checks import Requirement, positive, require_scalar
from ..._core.dtypes import as_optional_inexact, with_precision
from ..._core.staging import staged
from ..._core.types import Scalar
from ...gradients import Estimator, Exact
from ...problem import Blocks, Problem
from ...randomizers import Identity, Randomizer
from .._base import Solver
from ._kernel import RandProxStepper
from ._steps import choose_steps


class RandProx(Solver):
    """Primal-dual splitting in which the dual update passes through a randomizer R.

        xh = prox_{gamma g}(x - gamma grad f(x) - gamma K'u)
        d  = R(prox_{tau h*}(u + tau K xh) - u)
        u  <- u + d / (1 + omega),      x <- xh - gamma K'd

    It converges for gamma < 2/L and gamma tau Lambda <= 1.

    Args:
        randomizer: R, which skips, samples or compresses the prox of h.
        gradient: how grad f is estimated.
        gamma: the primal step. By default it minimizes the proven rate where that is linear.
            Otherwise it is 1/L, or balances tau if there is no f, and is at most k/(n mu) when k
            of n blocks are sampled.
        tau: the dual step, or one for each block. By default the largest allowed.
        check_steps: set it to False to run with steps that no theorem covers.
    """

    randomizer: Randomizer
    gradient: Estimator
    gamma: Scalar | None
    tau: Float[Array, "*blocks"] | None
    check_steps: bool = eqx.field(static=True)

    def __init__(
        self,
        randomizer: Randomizer = Identity(),  # noqa: B008
        gradient: Estimator = Exact(),  # noqa: B008
        gamma: ArrayLike | None = None,
        tau: ArrayLike | None = None,
        *,
        check_steps: bool = True,
    ):
        if not isinstance(randomizer, Randomizer):
            raise TypeError(f"randomizer must be one of `rp.randomizers`, got {randomizer!r}")
        if not isinstance(gradient, Estimator):
            raise TypeError(f"gradient must be one of `rp.gradients`, got {gradient!r}")
        self.randomizer, self.gradient, self.check_steps = randomizer, gradient, check_steps
        self.gamma, self.tau = as_optional_inexact(gamma), as_optional_inexact(tau)
        if self.gamma is not None:
            require_scalar("gamma", self.gamma)

    def requirements(self) -> Iterator[Requirement]:
        yield from positive("gamma", self.gamma)
        yield from positive("tau", self.tau)

    @staged
    def bind(self, problem: Problem) -> RandProxStepper:
        self = with_precision(self, problem.dtype)
        problem = problem.factorized()
        gamma, tau, conditions = choose_steps(
            Blocks(problem), self.randomizer, self.gamma, self.tau, self.check_steps
        )
        return RandProxStepper(
            problem=problem,
            conjugate=problem.h.conjugate().factorized(),
            randomizer=self.randomizer,
            oracle=self.gradient.bind(problem),
            gamma=gamma,
            tau=tau,
            conditions=conditions,
        )
