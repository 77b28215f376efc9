"""The stochastic decoupling method (Mishchenko and Richtarik), and its instances."""

from ._instances import SDCA, SPDHG, Dykstra, Kaczmarz
from ._solver import SDM

__all__ = ["SDCA", "SDM", "SPDHG", "Dykstra", "Kaczmarz"]
