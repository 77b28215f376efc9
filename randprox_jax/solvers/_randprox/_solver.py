"""The description of RandProx."""

from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..._core.checks import Requirement, positive, require_scalar
from ..._core.dtypes import as_optional_inexact, with_precision
from ..._core.types import Scalar
from ..._core.xla.staging import staged
from ...gradients import Estimator, Exact, require_estimator
from ...operators import with_tiles
from ...problem import Blocks, Problem
from ...randomizers import Identity, Randomizer, require_randomizer
from .._base import Solver
from ._kernel import RandProxStepper
from ._steps import choose_steps


class RandProx(Solver):
    """Primal-dual splitting in which the dual update passes through a randomizer R.

        xh = prox_{gamma g}(x - gamma grad f(x) - gamma K'u)
        d  = R(prox_{tau h*}(u + tau K xh) - u)
        u  <- u + d / (1 + omega),      x <- xh - gamma K'd

    It converges for gamma < 2/L and gamma tau Lambda <= 1. With a gradient estimator,
    1 / (alpha + beta delta / rho) takes the place of 2/L.

    Args:
        randomizer: R, which skips, samples or compresses the prox of h.
        gradient: how grad f is estimated.
        gamma: the primal step. By default it minimizes the proven rate where that is linear.
            Otherwise it is half its limit, or balances tau if there is no f, and is at most
            k/(n mu) when k of n blocks are sampled.
        tau: the dual step, or one for each block. By default the largest allowed.
        check_steps: set it to False to run with steps that no theorem covers.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> stepper = rp.RandProx(rp.randomizers.Bernoulli(0.5)).bind(problem)
        >>> state = stepper.advance(stepper.init(), jax.random.key(0), 500)
        >>> np.allclose(state.x, [2, 0], atol=1e-3)
        True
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
        self.randomizer = require_randomizer("randomizer", randomizer)
        self.gradient, self.check_steps = require_estimator(gradient), check_steps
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
        if Blocks(problem).are_terms:
            problem = eqx.tree_at(lambda own: own.K, problem, with_tiles(problem.K))
        blocks = Blocks(problem)
        randomizer, oracle = self.randomizer.bind(blocks), self.gradient.bind(problem)
        gamma, tau, conditions = choose_steps(
            blocks, randomizer, self.gamma, self.tau, self.check_steps, oracle
        )
        return RandProxStepper(
            problem=problem,
            conjugate=problem.h.conjugate().factorized(),
            randomizer=randomizer,
            oracle=oracle,
            gamma=gamma,
            tau=tau,
            conditions=conditions,
        )
