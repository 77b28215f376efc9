"""The classical methods that RandProx becomes with R = identity."""

from ...gradients import Estimator, Exact
from ._base import Deterministic
from ._forms import NO_F, NO_K


class PDDY(Deterministic):
    """Primal-dual Davis-Yin: RandProx that takes the whole prox of h at every step."""

    gradient: Estimator = Exact()


class ChambollePock(Deterministic):
    """min g(x) + h(Kx), by the primal-dual hybrid gradient method.

        u+ = prox_{tau h*}(u + tau K xh),      xh <- prox_{gamma g}(xh - gamma K'(2 u+ - u))

    The state's x is xh - gamma K'(u+ - u), as in RandProx.
    """

    forms = (NO_F,)


class DavisYin(Deterministic):
    """min f(x) + g(x) + h(x), by three-operator splitting.

    xh = prox_{gamma g}(x - gamma grad f(x) - gamma u)
    x <- prox_{gamma h}(xh + gamma u),      u <- u + (xh - x) / gamma
    """

    forms = (NO_K,)


class ADMM(Deterministic):
    """min g(x) + h(x), by alternating directions with the penalty 1/gamma: DavisYin without f."""

    forms = (NO_F, NO_K)
