"""Three ways to factorize the reduced Newton system. Each factor has a method `solve`."""

from typing import TypeAlias

from ._banded import BandFactor
from ._dense import DenseFactor
from ._host import HostFactor
from ._part import Part

Factor: TypeAlias = DenseFactor | BandFactor | HostFactor

__all__ = ["BandFactor", "DenseFactor", "Factor", "HostFactor", "Part"]
