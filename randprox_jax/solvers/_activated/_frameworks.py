"""The subspaces between which and the terms Douglas-Rachford splitting can alternate.

Each term k has a variable z_k shaped like K_k x, and in some frameworks a second one, w_k. A
framework says how to project (z, w) on its subspace one block at a time, from running sums.
"""

import abc
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx

from ..._core import tree
from ..._core.types import Vector
from ...operators import Operator
from ._system import System

Sums: TypeAlias = tuple[Vector, ...]
Z, W = 0, 1


class Slot(NamedTuple):
    """The variable z (side Z) or w (side W) of one term."""

    side: int
    term: int


class Framework(eqx.Module):
    """A subspace, and its projector."""

    sum_count: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def partner(self, term: int, image: Vector, slope: Vector) -> Vector | None:
        """w_k at a fixed point, where z_k = image - slope for K_k x and gamma u_k."""

    def slots(self, terms: int) -> list[Slot]:
        """The variables that are drawn block by block."""
        return [Slot(Z, k) for k in range(terms)]

    @abc.abstractmethod
    def absorb(self, sums: Sums, slot: Slot, K: Operator, change: Vector) -> Sums:
        """The running sums after a variable has changed."""

    @abc.abstractmethod
    def center(self, sums: Sums) -> Vector:
        """What the projections of all blocks share."""

    @abc.abstractmethod
    def project(self, slot: Slot, K: Operator, center: Vector, z: Vector, w: Vector) -> Vector:
        """One block of the projection, given that term's own z and w."""


class Copies(Framework):
    """Framework 1: the subspace z = w. All of w is one more block, held to the form (K_k x)."""

    system: System
    sum_count: ClassVar[int] = 0

    def partner(self, term: int, image: Vector, slope: Vector) -> Vector:
        return tree.add(image, slope)

    def absorb(self, sums: Sums, slot: Slot, K: Operator, change: Vector) -> Sums:
        return sums

    def center(self, sums: Sums) -> Vector:
        return ()

    def project(self, slot: Slot, K: Operator, center: Vector, z: Vector, w: Vector) -> Vector:
        return _midpoint(z, w)


class Anchored(Framework):
    """Framework 2 on the graph of the gaps K_k x_0 - x_k, each of which is held to zero."""

    system: System
    sum_count: ClassVar[int] = 1

    def partner(self, term: int, image: Vector, slope: Vector) -> Vector | None:
        return tree.scale(-1.0, slope) if term else None

    def slots(self, terms: int) -> list[Slot]:
        return [Slot(side, k) for side in (Z, W) for k in range(terms) if side == Z or k]

    def absorb(self, sums: Sums, slot: Slot, K: Operator, change: Vector) -> Sums:
        return (K.add_adjoint(sums[0], change if slot.term else tree.scale(2.0, change)),)

    def center(self, sums: Sums) -> Vector:
        return self.system.solve(sums[0])

    def project(self, slot: Slot, K: Operator, center: Vector, z: Vector, w: Vector) -> Vector:
        if not slot.term:
            return center
        return _midpoint(K(center), tree.subtract(z, w) if slot.side == Z else tree.subtract(w, z))


class Averaged(Framework):
    """Framework 2 on the graph of the gaps x_k - mean(x), where every K_k is the identity."""

    count: int = eqx.field(static=True)
    sum_count: ClassVar[int] = 2

    def partner(self, term: int, image: Vector, slope: Vector) -> Vector:
        return slope

    def slots(self, terms: int) -> list[Slot]:
        return [Slot(side, k) for side in (Z, W) for k in range(terms)]

    def absorb(self, sums: Sums, slot: Slot, K: Operator, change: Vector) -> Sums:
        return tuple(
            K.add_adjoint(own, change) if side == slot.side else own
            for side, own in enumerate(sums)
        )

    def center(self, sums: Sums) -> Vector:
        return tree.scale(1 / self.count, sums)

    def project(self, slot: Slot, K: Operator, center: Vector, z: Vector, w: Vector) -> Vector:
        shift = tree.subtract(tree.scale(1.0 if slot.side == Z else -1.0, center[Z]), center[W])
        return _midpoint(tree.add(z, w), K(shift))


class Graph(Framework):
    """Framework 3: the subspace of all (K_k x)."""

    system: System
    sum_count: ClassVar[int] = 1

    def partner(self, term: int, image: Vector, slope: Vector) -> None:
        return None

    def absorb(self, sums: Sums, slot: Slot, K: Operator, change: Vector) -> Sums:
        return (K.add_adjoint(sums[0], change),)

    def center(self, sums: Sums) -> Vector:
        return self.system.solve(sums[0])

    def project(self, slot: Slot, K: Operator, center: Vector, z: Vector, w: Vector) -> Vector:
        return K(center)


def _midpoint(first: Vector, second: Vector) -> Vector:
    return tree.scale(0.5, tree.add(first, second))
