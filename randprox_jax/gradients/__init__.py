"""How the gradient of f is estimated."""

from ._base import Estimator
from ._exact import Exact

__all__ = ["Estimator", "Exact"]
