"""How the gradient of f is estimated."""

from ._base import (
    Bounds as Bounds,
    Estimator,
    Memory as Memory,
    Oracle as Oracle,
    require_estimator as require_estimator,
)
from ._exact import Exact
from ._saga import SAGA
from ._sgd import SGD
from ._svrg import LooplessSVRG
from ._terms import has_stated_terms as has_stated_terms, term_count as term_count

__all__ = ["SAGA", "SGD", "Estimator", "Exact", "LooplessSVRG"]
