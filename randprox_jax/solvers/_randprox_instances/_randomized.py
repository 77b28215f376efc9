"""RandProx with a coin or any other randomizer, on special forms of problem."""

from ...problem import Problem
from .._base import Stepper
from ._base import Randomized, Skipping
from ._forms import CONSTRAINED, NO_F, NO_G, NO_K


class _Skip(Skipping):
    def bind(self, problem: Problem) -> Stepper:
        return self._general(self._randomizer(problem)).bind(problem)


class _Random(Randomized):
    def bind(self, problem: Problem) -> Stepper:
        return self._general(self._randomizer(problem)).bind(problem)


class RandProxSkip(_Skip):
    """min f(x) + g(x) + h(Kx), taking the prox of h, K and K' with probability p.

    By default p is the least that does not slow the proven rate. Where h and K give no linear rate
    it is that of `ProxSkip`, and where neither f nor g is strongly convex it is 0.1.
    """


class ProxSkip(_Skip):
    """min f(x) + h(x), taking the prox of h with probability p.

    By default p balances the two terms of the rate: about 2 / sqrt(L / mu), and less if h is
    smooth. Without strong convexity it is 0.1.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> solution = rp.solve(problem, rp.ProxSkip(0.2), key=jax.random.key(0))
        >>> np.allclose(solution.x, [2, 0], atol=1e-3)
        True
    """

    forms = (NO_G, NO_K)


class RandProxDY(_Random):
    """min f(x) + g(x) + h(x): randomized Davis-Yin. With s = gamma (1 + omega) = 1/tau,

        xh = prox_{gamma g}(x - gamma grad f(x) - gamma u)
        d  = s R((xh - prox_{s h}(xh + s u)) / s)
        x <- xh - d / (1 + omega),      u <- u + d / (gamma (1 + omega)^2)

    The factors s cancel unless R is `NaturalCompression`. By default R is Bernoulli, with the p of
    `RandProxSkip`.
    """

    forms = (NO_K,)


class RandProxFB(_Random):
    """min f(x) + h(x): randomized forward-backward, which is `RandProxDY` without g.

    For personalized federated learning take h = MoreauEnvelope(Consensus(), 1 / w), which is w/2
    times the squared distance from consensus. The default R then communicates on a share of the
    steps that is of the order sqrt(mu min(L, w)) / L.
    """

    forms = (NO_G, NO_K)


class RandProxADMM(_Random):
    """min g(x) + h(x): randomized ADMM, which is `RandProxDY` without f."""

    forms = (NO_F, NO_K)


class RandProxCP(_Random):
    """min g(x) + h(Kx): randomized Chambolle-Pock, which is RandProx without f.

    By default R is Bernoulli, with the p of `RandProxSkip`.
    """

    forms = (NO_F,)


class RandProxLC(_Random):
    """min f(x) subject to Kx = b, stated with h = Point(b).

        xh = x - gamma grad f(x) - gamma K'u,      d = R(tau (K xh - b))
        u <- u + d / (1 + omega),                  x <- xh - gamma K'd

    By default R is Bernoulli, with the p of `RandProxSkip`.
    """

    forms = (CONSTRAINED,)
