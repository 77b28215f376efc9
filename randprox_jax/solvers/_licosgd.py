"""LiCoSGD (Salim, Condat, Mishchenko and Richtarik, 2022)."""

from ..gradients import Estimator, Exact
from ._randprox_instances._base import Deterministic
from ._randprox_instances._forms import CONSTRAINED


class LiCoSGD(Deterministic):
    """min f(x) subject to Kx = b, stated with h = Point(b), without ever projecting.

        w = x - gamma G(x)
        u <- u + tau (K(w - gamma K'u) - b)
        x <- w - gamma K'u

    It is PDDY, and PD3O too, on that form. Pass the estimator G as `gradient`; the other keywords
    are RandProx's.
    """

    gradient: Estimator = Exact()

    forms = (CONSTRAINED,)
