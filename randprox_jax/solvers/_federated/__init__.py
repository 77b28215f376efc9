"""Federated methods that are no instance of RandProx."""

from ._ef21 import EF21
from ._locodl import LoCoDL
from ._scaffold import FedAvg, Scaffold
from ._tamuna import TAMUNA, CompressedScaffnew

__all__ = ["EF21", "TAMUNA", "CompressedScaffnew", "FedAvg", "LoCoDL", "Scaffold"]
