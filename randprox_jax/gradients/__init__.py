"""How the gradient of f is estimated."""

from ._base import Estimator
from ._exact import Exact
from ._saga import SAGA
from ._sgd import SGD
from ._svrg import LooplessSVRG

__all__ = ["SAGA", "SGD", "Estimator", "Exact", "LooplessSVRG"]
