"""Entrywise functions that know their conjugate in closed form."""

import abc
import math
from typing import ClassVar

from jaxtyping import Array

from ..._core import tree
from ..._core.types import Constant, Scalar, Step, Vector
from .._base import Function
from ._conjugate import inverse
from ._entrywise import Entrywise
from ._rule import Rule


class Paired(Entrywise):
    """An entrywise function and its conjugate, written side by side on the same numbers."""

    conjugate_is_smooth: ClassVar[bool] = False

    @abc.abstractmethod
    def conjugate_values(self, u: Array) -> Array:
        """phi_i*(u_i), entry by entry."""

    @abc.abstractmethod
    def conjugate_prox(self, v: Array, step: Array) -> Array:
        """The prox of each phi_i*, computed directly: Moreau's identity would cancel digits."""

    def conjugate(self) -> Function:
        return EntrywiseConjugate(self)


class EntrywiseConjugate(Rule):
    """u -> sum over i of phi_i*(u_i), for the function x -> sum over i of phi_i(x_i)."""

    function: Paired

    def __call__(self, x: Vector) -> Scalar:
        return tree.total(self.function.map_leaves(type(self.function).conjugate_values, x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self.function.map_leaves(type(self.function).conjugate_prox, v, tree.spread(step, v))

    def conjugate(self) -> Function:
        return self.function

    @property
    def smoothness(self) -> Constant:
        return inverse(self.function.strong_convexity) if self.is_smooth else math.inf

    @property
    def strong_convexity(self) -> Constant:
        return inverse(self.function.smoothness)

    @property
    def is_smooth(self) -> bool:
        return self.function.conjugate_is_smooth

    @property
    def is_indicator(self) -> bool:
        return False
