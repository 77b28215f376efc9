"""RandProx (Condat and Richtarik, 2023): the one kernel behind the methods of that paper."""

from ._solver import RandProx

__all__ = ["RandProx"]
