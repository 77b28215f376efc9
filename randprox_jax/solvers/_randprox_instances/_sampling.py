"""RandProx that takes the proxes of a few blocks."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.checks import require_count
from ..._core.xla.staging import staged
from ...problem import Blocks, Problem
from ...randomizers import Minibatch
from .._base import Stepper
from .._randprox._guarantee import sums_terms
from ._base import Instance
from ._forms import RIDGE


class RandProxMinibatch(Instance):
    """min f(x) + g(x) + sum of h_i(K_i x), taking the proxes of `size` blocks at each step."""

    size: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        require_count("RandProxMinibatch: size", self.size)

    def bind(self, problem: Problem) -> Stepper:
        return self._general(Minibatch(self.size)).bind(problem)


class PointSAGA(Instance):
    """min sum of h_i(K_i x), taking one prox at each step. A ridge term may stand in f or g.

    For a sum of n terms h_i(x), each mu-strongly convex and M-smooth, the step of each prox is
    n gamma = 1 / sqrt(n mu M) by default.

    Steps on single rows suit a CPU, or a large batch.
    """

    forms = (RIDGE,)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        self._require_form(problem)
        blocks, h = Blocks(problem), problem.h
        if problem.has("f") or problem.has("g") or not sums_terms(blocks) or self.tau is not None:
            return self._general(Minibatch(1)).bind(problem)
        n, product = blocks.count, jnp.asarray(h.strong_convexity * h.smoothness)
        is_known = (product > 0) & (product < jnp.inf)
        gamma = jnp.where(is_known, 1 / (n * jnp.sqrt(n * product)), n**-0.5)
        return self._general(Minibatch(1), lax.stop_gradient(gamma)).bind(problem)
