"""Primal-dual steps on one subset of the rows of a large operator, and on all the other terms.

    x+   = prox_{gamma g}(x - gamma (K'u + kick))
    u_j+ = prox_{tau_j h_j*}(u_j + tau_j K_j x+)        for a drawn subset and for each light term
    kick = sum of K_j'(u_j+ - u_j) / p_j

This is SPDHG (Chambolle, Ehrhardt, Richtarik and Schoenlieb, 2018) with a balanced step for each
term. Its proof bounds |K_j'd| only for the changes d that occur. So no norm is estimated: a subset
keeps the largest gain that it has met, and a change that shows a larger one is cut back to fit.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import dtypes, tree
from ..._core.derivatives import constant
from ..._core.draws import below
from ..._core.numerics import safe_divide
from ..._core.shapes import leading_length
from ..._core.sizes import added, energy, filled, finite, inverted, mean, typical
from ..._core.types import Index, Indices, Numbers, Scalar, Step, Vector
from ...gradients import term_count
from ...operators import Operator, holds_data, with_trailing_axes
from ...problem import (
    Blocks,
    Problem,
    Structure,
    Term,
    join_dual,
    listed_terms,
    multiplier,
    split_dual,
)
from .._base import Stepper
from .._tuning._balance import imbalance, length, rebalanced
from .._tuning._scaling import equilibrate
from .._work import Work
from ._halpern._diagonal import scaled_term
from ._halpern._metric import Term as Scaled

# Steps stay fixed for this many passes, or for this share of the time so far if more.
_FEWEST_PASSES, _SHARE_OF_TIME = 2, 0.2
# A light term's dual soaks up the noise of sampling, which asks for ever longer steps. So it takes
# at most this many times as much of 1 / gamma as the subsets do.
_LARGEST_SHARE = 30


class Iterates(NamedTuple):
    """`v` is K'u of the sampled term, and `slope` is K'u + kick of all.

    A subset's gain is the largest |K_j'd|^2 / |d|^2 so far, in the scaled norms.
    """

    x: Vector
    duals: tuple[Vector, ...]
    v: Vector
    slope: Vector
    gains: Float[Array, " subsets"]


class SubsetsState(eqx.Module):
    """The iterates, the user's multiplier, and x with the duals at the last retuning."""

    last: Iterates
    u: Vector
    weights: Float[Array, " terms"]
    reviewed: tuple[Vector, tuple[Vector, ...]]
    reviews: Index
    time: Index
    review: Index

    @property
    def x(self) -> Vector:
        return self.last.x


class Subsets(Stepper):
    """A step is a pass: as many subsets as there are, each a run of `size` rows of the first term.

    `terms` are all but g as the user wrote them, and `scaled` the same with their steps.
    """

    problem: Problem
    terms: tuple[Term, ...]
    scaled: tuple[Scaled, ...]
    first_gains: Float[Array, " subsets"]
    first_weights: Float[Array, " terms"]
    size: int = eqx.field(static=True)

    def __init__(self, problem: Problem, data: int, subsets: int):
        """`data` is the number of the term to sample, among those of the `Structure`."""
        others = list(Structure(problem).terms)
        terms = others.pop(data), *(term for term in others if term.place != "g")
        self.problem, self.terms = problem.factorized(), terms
        like, zero, loss = problem.like, jnp.zeros((), problem.dtype), terms[0]
        self.size = -(-self._height // subsets)
        conjugate, is_weighted = loss.function.conjugate().factorized(), problem.g.has_weighted_prox
        rows = columns = zero + 1
        if holds_data(loss.operator, like):
            # More sweeps would shrink the steps of entries that a short row has to itself.
            rows, columns = equilibrate(conjugate, constant(loss.operator), like, zero, sweeps=1)
        columns = filled(columns) if is_weighted else mean(filled(columns))
        light = (scaled_term(t.function, t.operator, like, zero, is_weighted) for t in terms[1:])
        self.scaled = (Scaled(conjugate, loss.operator, rows, columns), *light)
        numbers = jnp.arange(-(-self._height // self.size), dtype=jnp.int32)
        self.first_gains = filled(lax.map(lambda number: self._probed(number), numbers))
        # The loss starts at its own curvature, and each other term with as large a part of 1/gamma.
        smoothness = filled(finite(jnp.asarray(loss.function.smoothness, problem.dtype)))
        weight = smoothness / typical(self._rows(self.first_gains)[0])
        shares = jnp.stack([typical(columns) / typical(filled(t.columns)) for t in self.scaled])
        self.first_weights = lax.stop_gradient(weight * shares)

    @property
    def _height(self) -> int:
        return leading_length(self.terms[0].image) or 1

    @property
    def method_name(self) -> str:
        return "primal-dual on subsets of rows"

    @property  # type: ignore[misc]
    def gamma(self) -> Step:
        return self._plain_steps(self.first_weights, self.first_gains)[0]

    @property  # type: ignore[misc]
    def tau(self) -> Step:
        return self._plain_steps(self.first_weights, self.first_gains)[1]

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> SubsetsState:
        x, u = self.problem.start(x0, u0)

        def dual(term: Term) -> Vector:
            if u0 is not None and self._is_whole(term):
                return split_dual(self.problem, u)[int(term.place)]
            if x0 is not None and term.function.is_smooth:
                return finite(term.function.grad(term.operator(x)))
            return tree.zeros(term.image)

        duals = tuple(tree.conform(dual(term), term.image) for term in self.terms)
        v = tree.conform(self.scaled[0].K.adjoint(duals[0]), x)
        last = Iterates(x, duals, v, self._with_light(v, duals[1:]), self.first_gains)
        zero = jnp.zeros((), jnp.int32)
        u = multiplier(self.problem, self.terms, duals)
        return SubsetsState(
            last, u, self.first_weights, last[:2], zero, zero, zero + _FEWEST_PASSES
        )

    def refresh(self, state: SubsetsState) -> SubsetsState:
        v = tree.conform(self.scaled[0].K.adjoint(state.last.duals[0]), state.x)
        return dataclasses.replace(state, last=state.last._replace(v=v))

    def resume(self, state: SubsetsState) -> SubsetsState:
        return self.refresh(state)

    def draw(self, key: PRNGKeyArray) -> Indices:
        return below(key, np.full(len(self.first_gains), len(self.first_gains)))

    def apply(self, state: SubsetsState, draw: Indices) -> SubsetsState:
        weights, time = state.weights, state.time + 1
        gamma = self._gamma(weights)
        last, _ = lax.scan(
            lambda at, j: (self._step(at, j, weights, gamma), None), state.last, draw
        )
        u = multiplier(self.problem, self.terms, last.duals)
        plain = dataclasses.replace(state, last=last, u=u, time=time)
        weights = constant(self)._reweighted(constant(plain))
        gap = jnp.maximum(_FEWEST_PASSES, (_SHARE_OF_TIME * time).astype(time.dtype))
        reviewed = SubsetsState(last, u, weights, last[:2], state.reviews + 1, time, time + gap)
        return tree.where(time == state.review, reviewed, plain)

    def work(self, draw: Indices) -> Work:
        problem, count = self.problem, len(self.first_gains)
        blocks = Blocks(problem)
        passes = [1 if number == self.terms[0].place else count for number in self._numbers_of_h]
        proxes = sum(passes) * (1 if blocks.are_terms else blocks.count)
        return Work(proxes, term_count(problem.f, problem.like))

    def trial_steps(self, state: SubsetsState) -> tuple[Step, Step]:
        return self._plain_steps(state.weights, state.last.gains)

    def _step(self, at: Iterates, subset: Index, weights: Array, gamma: Step) -> Iterates:
        forward = tree.subtract_scaled(at.x, gamma, at.slope)
        x = tree.conform(self.problem.g.prox(forward, gamma), at.x)
        dual, shift, gain = self._ascend(x, at.duals[0], subset, weights[0], at.gains[subset])
        light = [
            tree.conform(term.ascend(u, x, tree.scale(weight, term.rows)), u)
            for term, u, weight in zip(self.scaled[1:], at.duals[1:], weights[1:], strict=True)
        ]
        v, ahead = tree.add(at.v, shift), tree.subtract(tree.scale(2.0, light), list(at.duals[1:]))
        slope = self._with_light(tree.add_scaled(v, float(len(at.gains)), shift), ahead)
        return Iterates(x, (dual, *light), v, slope, at.gains.at[subset].set(gain))

    def _ascend(
        self, x: Vector, u: Array, subset: Index, weight: Scalar, gain: Scalar
    ) -> tuple[Array, Vector, Scalar]:
        """The first term's dual after a step on this subset, the change of K'u, and the gain."""
        data, (first, K, rows, is_own) = self.scaled[0], self._subset(subset)
        old = lax.dynamic_slice_in_dim(u, first, self.size)
        tau = rows * (weight / (len(self.first_gains) * gain))
        conjugate = data.conjugate.rows(first + jnp.arange(self.size), self.terms[0].image)
        change = jnp.where(is_own, conjugate.prox(old + tau * K(x), tau) - old, 0)
        shift = tree.conform(K.adjoint(change), x)
        larger = jnp.maximum(gain, self._gain(rows, change, shift))
        u = lax.dynamic_update_slice_in_dim(u, old + gain / larger * change, first, 0)
        return u, tree.scale(gain / larger, shift), larger

    def _subset(self, number: Index) -> tuple[Index, Operator, Array, Array]:
        """Its first row, operator and steps; and its own rows, since the last one reaches back."""
        data, image = self.scaled[0], self.terms[0].image
        first = jnp.minimum(number * self.size, self._height - self.size)
        K = data.K.row_run(first, self.size, self.problem.like)
        rows = (
            lax.dynamic_slice_in_dim(data.rows, first, self.size) if data.rows.ndim else data.rows
        )
        is_own = first + jnp.arange(self.size) >= number * self.size
        return first, K, rows, with_trailing_axes(is_own, image.ndim)

    def _gain(self, rows: Array, change: Array, shift: Vector) -> Scalar:
        after = energy(inverted(self.scaled[0].columns), shift)
        return lax.stop_gradient(safe_divide(after, energy(1 / rows, change)))

    def _probed(self, number: Index) -> Scalar:
        """The gain of a change with one sign, which is about the largest if K has one sign too."""
        _, K, rows, is_own = self._subset(number)
        change = jnp.broadcast_to(is_own * jnp.sqrt(rows), K.image(self.problem.like).shape)
        return self._gain(rows, change, tree.conform(K.adjoint(change), self.problem.like))

    def _with_light(self, v: Vector, duals: Sequence[Vector]) -> Vector:
        """v plus K'u of the light terms."""
        for term, u in zip(self.scaled[1:], duals, strict=True):
            v = tree.add(v, tree.conform(term.K.adjoint(u), v))
        return v

    def _gamma(self, weights: Array) -> Step:
        parts = (tree.scale(w, term.columns) for w, term in zip(weights, self.scaled, strict=True))
        return tree.reciprocal(added(*parts))

    def _rows(self, gains: Array) -> list[Step]:
        """Each term's dual step at weight 1."""
        each = jnp.repeat(len(gains) * gains, self.size)[: self._height]
        data = self.scaled[0].rows / with_trailing_axes(each, self.terms[0].image.ndim)
        return [data, *(term.rows for term in self.scaled[1:])]

    def _reweighted(self, state: SubsetsState) -> Array:
        """The weights at which x and each dual would have moved equally far."""
        last, (x, duals) = state.last, state.reviewed

        def moved(metric: Step, new: Vector, old: Vector) -> Scalar:
            # Sampling keeps x moving, so only a movement near rounding says nothing.
            floor = dtypes.epsilon(new) ** 0.75 * length(metric, new)
            return length(metric, tree.subtract(new, old)) + floor

        metrics = list(map(inverted, self._rows(last.gains)))
        metrics[0] *= len(last.gains)
        dual = jnp.stack(list(map(moved, metrics, last.duals, duals)))
        primal = jnp.stack([moved(term.columns, last.x, x) for term in self.scaled])
        weights = rebalanced(state.weights, imbalance(state.weights, dual, primal), state.reviews)
        return jnp.minimum(
            weights, _LARGEST_SHARE * weights[0] * self.first_weights / self.first_weights[0]
        )

    @property
    def _numbers_of_h(self) -> range:
        return range(len(listed_terms(self.problem)))

    def _is_whole(self, term: Term) -> bool:
        """Whether it is one of the user's terms of h, with the same multiplier."""
        is_alone = sum(other.place == term.place for other in self.terms) == 1
        return isinstance(term.place, int) and is_alone and term.inner.matrix_kind == "identity"

    def _plain_steps(self, weights: Array, gains: Array) -> tuple[Step, Step]:
        """gamma and tau for a plain step on the user's problem, which takes f by its gradient."""
        rows, loads = self._rows(gains), [tree.reciprocal(self._gamma(weights))]
        taus: list[Step] = [weights[0] for _ in self._numbers_of_h]
        for term, scaled, own, weight in zip(self.terms, self.scaled, rows, weights, strict=True):
            if term.place == "f":
                smoothness = finite(jnp.asarray(constant(term).function.smoothness, weight.dtype))
                loads.append(tree.scale(smoothness / typical(own), scaled.columns))
            elif self._is_whole(term):
                taus[int(term.place)] = tree.scale(weight, own)
            else:
                taus[int(term.place)] = weight * typical(own)
        return tree.reciprocal(added(*loads)), join_dual(self.problem, tuple(taus), weights[0])
