"""SAGA (Defazio, Bach and Lacoste-Julien, 2014)."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.checks import require_count
from .._core.draws import Outcomes
from .._core.tables import Table, take_rows
from .._core.types import Indices, Scalar, Vector
from ..problem import Problem
from ._base import Bounds, Estimator, Oracle
from ._minibatch import Minibatches, SampledOracle
from ._samples import Records


class SAGA(Estimator):
    """G(x) = the sum of all T_i, plus (n / B) times that of grad f_i(x) - T_i over B of n terms.

    Then T_i = grad f_i(x) for those B terms. The table T starts at x0, which takes one pass. For
    `LeastSquares` and `Composed` it holds one number for each row; for `FiniteSum`, n gradients.

    Args:
        batch_size: B.
    """

    batch_size: int = eqx.field(static=True)

    def __init__(self, batch_size: int = 1):
        self.batch_size = require_count("SAGA: batch_size", batch_size)

    def bind(self, problem: Problem) -> Oracle:
        return SAGAOracle(Minibatches.of("SAGA", problem, self.batch_size))


class SAGAMemory(NamedTuple):
    """The last gradient seen of each term, and their sum."""

    table: Records | Table
    total: Vector


class SAGAOracle(SampledOracle):
    batches: Minibatches

    def init(self, x: Vector) -> SAGAMemory:
        return self.memory(self.batches.samples.records(x))

    def draw(self, key: PRNGKeyArray) -> Indices:
        return self.batches.draw(key)

    def outcomes(self) -> Outcomes:
        return self.batches.outcomes()

    def estimate(self, memory: SAGAMemory, x: Vector, draw: Indices) -> tuple[Vector, SAGAMemory]:
        samples, table = self.batches.samples, memory.table.settled()
        new = samples.records(x, draw)
        change = samples.total(tree.subtract(new, take_rows(table, draw)), draw)
        gradient = samples.with_rest(tree.add_scaled(memory.total, self.batches.weight, change), x)
        return gradient, SAGAMemory(Table.pending(table, draw, new), tree.add(memory.total, change))

    def evaluations(self, draw: Indices) -> int:
        return self.batches.drawn + self.batches.unsampled

    @property
    def initial_evaluations(self) -> int:
        return self.batches.population

    @property
    def bounds(self) -> Bounds:
        return self.batches.reduced_bounds(1 / self.batches.weight)

    def memory_error(self, memory: SAGAMemory, solution: Vector) -> Scalar:
        return self.batches.error(memory.table, solution)

    def coordinates(self, memory: SAGAMemory) -> Records:
        return memory.table

    def memory(self, coordinates: Records) -> SAGAMemory:
        return SAGAMemory(coordinates, self.batches.samples.total(coordinates))

    def enter(self, memory: SAGAMemory) -> SAGAMemory:
        return memory._replace(table=Table.of(memory.table, self.batches.drawn))

    def leave(self, memory: SAGAMemory) -> SAGAMemory:
        return memory._replace(table=memory.table.settled())

    def refresh(self, memory: SAGAMemory) -> SAGAMemory:
        return self.memory(memory.table)
