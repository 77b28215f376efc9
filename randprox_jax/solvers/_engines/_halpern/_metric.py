"""What the restarted method needs of a primal-dual step."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ...._core import tree
from ...._core.types import Index, Scalar, Step, Vector
from ....functions import Function
from ....operators import Operator
from ._model import Model

SHORTEST_RESTART_CHECK = 6


class Term(eqx.Module):
    """One term h_i(K_i x), with a dual step up to one factor.

    Attributes:
        rows: the dual step at weight 1.
        columns: what that step costs each entry of x: about the diagonal of K_i' rows K_i.
    """

    conjugate: Function
    K: Operator
    rows: Step
    columns: Step

    def ascend(self, u: Vector, x: Vector, tau: Step) -> Vector:
        """prox_{tau h*}(u + tau Kx)."""
        return self.conjugate.prox(tree.add_scaled(u, tau, self.K(x)), tau)


class Point(NamedTuple):
    """x, the multiplier of each term, and a trailing average of x if f is accelerated."""

    x: Vector
    duals: tuple[Vector, ...]
    trailing: Vector | None

    @property
    def smooth_at(self) -> Vector:
        """Where the gradient of f is taken."""
        return self.x if self.trailing is None else self.trailing


class Tuning(NamedTuple):
    """The numbers that restarts adapt.

    Attributes:
        weights: the factor on each term's dual step, and last the pace of the trailing average.
        stiffness: the curvature that f is taken to have, as a multiple of `Metric.curvature`.
        taus: the dual steps, where they are adapted entry by entry.
    """

    weights: Float[Array, " weights"]
    stiffness: Scalar
    taus: tuple[Step, ...] = ()


class Metric(eqx.Module):
    """A primal-dual step in some metric. Its `steps` follow from a `Tuning` at each restart."""

    f: eqx.AbstractVar[Function]
    terms: eqx.AbstractVar[tuple[Term, ...]]
    curvature: eqx.AbstractVar[Step]
    first_tuning: eqx.AbstractVar[Tuning]
    model: eqx.AbstractVar[Model | None]

    name: eqx.AbstractClassVar[str]
    # A cycle ends at the latest when it makes up this share of all steps.
    longest_share: eqx.AbstractClassVar[float]
    # What is left of the stiffness after a cycle that did not need it.
    softening: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def start(self, x: Vector, duals: tuple[Vector, ...]) -> Point:
        """The point with this x and these multipliers of h."""

    @abc.abstractmethod
    def steps(self, tuning: Tuning, anchor: Point) -> Any:
        """The steps for a cycle that starts at the anchor."""

    @abc.abstractmethod
    def image(self, steps: Any, point: Point, gradient: Vector) -> Point:
        """One step, given the gradient of f at `point.smooth_at`."""

    @abc.abstractmethod
    def residual(self, steps: Any, point: Point, image: Point, gradient: Vector) -> Scalar:
        """The length, in the metric, of the step from a point to its `image`."""

    @abc.abstractmethod
    def imbalances(
        self, tuning: Tuning, point: Point, change: Point, curvature_met: Scalar
    ) -> Array:
        """The imbalance of each weight. `curvature_met` is <change of grad f, change of x>."""

    @abc.abstractmethod
    def diagonal_steps(self, tuning: Tuning) -> tuple[Step, tuple[Step, ...]]:
        """gamma and each tau of a plain primal-dual step with these weights."""

    @property
    def shortest_restart_check(self) -> int:
        """The fewest steps from one restart check to the next, which may ask for new `steps`."""
        return SHORTEST_RESTART_CHECK

    def refined(self, tuning: Tuning, point: Point, change: Point, restarts: Index) -> Tuning:
        """The tuning, with whatever follows its new weights."""
        return tuning

    def known_curvature(self, steps: Any, change: Vector) -> Scalar | float:
        """The curvature of f along a change that the steps allow for, apart from the stiffness."""
        return 0.0

    def lagrangian_gradient(self, point: Point, gradient: Vector) -> Vector:
        """grad f + K'u."""
        parts = (term.K.adjoint(u) for term, u in zip(self.terms, point.duals, strict=True))
        total = jax.tree.map(lambda first, *others: sum(others, first), gradient, *parts)
        return tree.conform(total, point.x)

    def ascend(self, point: Point, ahead: Vector, taus: tuple[Step, ...]) -> tuple[Vector, ...]:
        """The dual step of each term."""
        parts = zip(self.terms, point.duals, taus, strict=True)
        return tuple(tree.conform(term.ascend(u, ahead, tau), u) for term, u, tau in parts)

    def weighted_rows(self, weights: Array) -> tuple[Step, ...]:
        """The dual step of each term at these weights."""
        return tuple(tree.scale(weights[i], term.rows) for i, term in enumerate(self.terms))

    def weighted_columns(self, weights: Array) -> list[Step]:
        """What each term takes of 1 / gamma at these weights."""
        return [tree.scale(weights[i], term.columns) for i, term in enumerate(self.terms)]
