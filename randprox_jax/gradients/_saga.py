"""SAGA (Defazio, Bach and Lacoste-Julien, 2014)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.checks import require_count
from .._core.devices import Layout
from .._core.draws import Outcomes
from .._core.types import Indices, Scalar, Vector
from .._core.xla.tables import Table, take_rows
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

    Examples:
        >>> problem = rp.models.lasso(np.eye(2), np.array([3.0, 0.5]), 1.0)
        >>> stepper = rp.PDDY(gradient=rp.gradients.SAGA(1)).bind(problem)
        >>> print(np.round(stepper.advance(stepper.init(), jax.random.key(0), 500).x, 2))
        [2. 0.]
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
        samples, table = self.batches.samples, self._each(Table.settled, memory.table)
        new = samples.records(x, draw)
        rows = draw % (self.batches.population // self._devices) if self._devices > 1 else draw
        change = samples.total(tree.subtract(new, self._each(take_rows, table, rows)), draw)
        gradient = samples.with_rest(tree.add_scaled(memory.total, self.batches.weight, change), x)
        pending = self._each(Table.pending, table, rows, new)
        return gradient, SAGAMemory(pending, tree.add(memory.total, change))

    @property
    def _devices(self) -> int:
        layout = Layout.of(self, self.batches.samples.groups)
        return 1 if layout is None else layout.size

    def _each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Where clients lie on several devices, each has a table of its own clients' rows."""
        layout = Layout.of(self, self.batches.samples.groups)
        return function(*arrays) if layout is None else layout.map(function, *arrays)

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
        rows = self.batches.drawn // self._devices
        return memory._replace(table=self._each(lambda own: Table.of(own, rows), memory.table))

    def leave(self, memory: SAGAMemory) -> SAGAMemory:
        return memory._replace(table=self._each(Table.settled, memory.table))

    def refresh(self, memory: SAGAMemory) -> SAGAMemory:
        return self.memory(memory.table)
