"""What the rules ask of a problem. All of it follows from types and shapes."""

import dataclasses
import functools
import math

import equinox as eqx
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.devices import is_spread
from .._core.shapes import leading_length
from .._core.sizes import count_numbers
from .._optimality import (
    full_metric_cost,
    is_newton_cheap,
    is_newton_worthwhile,
    newton_cost,
)
from ..functions import unscaled
from ..gradients import has_stated_terms, term_count
from ..operators import Sparse, holds_data
from ..problem import Blocks, Structure, Term
from ._costs import cost

# With fewer rows, coordinates or gradients than this, a pass is too cheap for sampling to matter.
_MANY, _MANY_LIKE_TERMS = 2048, 128
# With fewer columns, a working set would be most of them.
_SOME_COLUMNS = 512
# A step branches once for each term of a tuple, so their operators must hold this many numbers.
_MANY_UNLIKE_TERMS, _HEAVY = 16, 1 << 15
# Up to this many unknowns, a factorization costs less than the loop around it.
_FEW_UNKNOWNS, _TINY = 128, 32
# On hard data a full metric divides the steps by about this, so each may cost so many passes.
_METRIC_PASSES, _MOST_FOR_METRIC, _MOST_DENSE_ENTRIES = 8, 1024, 1 << 24
# Sampling rows beats a Newton step that costs more than so many passes.
_SAMPLED_PASSES = 24
# A prox is expensive if it costs as much as this many steps without it.
_EXPENSIVE = 10
# What a step costs for each entry of x, beside its gradient and its prox.
_ARITHMETIC = 4


@dataclasses.dataclass(frozen=True)
class Case(Structure):
    """A problem's structure, with the options of `Auto`."""

    random: bool
    factorize: bool | None
    is_on_cpu: bool

    @property
    def may_sample(self) -> bool:
        # On a mesh, each sampled step would be an exchange between the devices.
        return self.random and not is_spread(self.problem)

    @property
    def may_sample_rows(self) -> bool:
        # On an accelerator, each such step would be a launch for a few numbers.
        return self.may_sample and self.is_on_cpu

    @functools.cached_property
    def single(self) -> Term | None:
        """The one term that is not entrywise, if there is also at most one penalty with a prox."""
        if len(self.coupled) != 1 or len(self.penalties) > 1:
            return None
        return self.coupled[0] if all(t.function.has_prox for t in self.penalties) else None

    @functools.cached_property
    def loss(self) -> Term | None:
        """That term, if it is a finite sum over the rows of a matrix."""
        term = self.single
        if term is None or term.matrix is None or not term.function.is_separable:
            return None
        return None if term.function.has_constraint else term

    @functools.cached_property
    def regression(self) -> tuple[list[Term], list[Term]] | None:
        """A smooth loss of a matrix with any ridge, and a penalty that splits by its columns."""
        like = self.problem.like
        if not (self.is_real and getattr(like, "ndim", 0) > 0):
            return None
        smooth = [term for term in self.terms if term.function.is_smooth]
        kinked = [term for term in self.terms if not term.function.is_smooth]
        losses = [t for t in smooth if not (t.is_entrywise and t.function.is_quadratic)]
        if not (len(losses) == len(kinked) == 1 and kinked[0].acts_on_x):
            return None
        if losses[0].operator.as_matrix() is None:
            return None
        g = kinked[0].function
        part = eqx.filter_eval_shape(lambda g: g.restricted(jnp.arange(2), like), g)
        return (smooth, kinked) if part is not None and g.has_weighted_prox else None

    @functools.cached_property
    def newton_cost(self) -> float:
        """The passes that a Newton step costs; `inf` where none is to be taken."""
        if self.factorize is False or not self.is_real or is_spread(self.problem):
            return math.inf
        if self.factorize:
            return min(newton_cost(self), self.unknowns)
        return newton_cost(self) if is_newton_worthwhile(self) else math.inf

    @property
    def is_newton_cheap(self) -> bool:
        return self.newton_cost < math.inf and bool(self.factorize or is_newton_cheap(self))

    @functools.cached_property
    def suits_full_metric(self) -> bool:
        """Whether first-order steps should multiply by the inverse of a dense matrix."""
        if self.factorize is not None or not self.is_real:
            return bool(self.factorize) and self.is_real
        unknowns, rows = self.unknowns, tree.size(self.problem.dual_like)
        if unknowns > _MOST_FOR_METRIC or (unknowns > _TINY and self.is_local):
            return False
        is_cheap = unknowns <= _FEW_UNKNOWNS or full_metric_cost(self) <= _METRIC_PASSES
        return is_cheap and unknowns * rows <= _MOST_DENSE_ENTRIES

    @functools.cached_property
    def prox_cost(self) -> float:
        """The steps without it that the prox of h, or else of g, costs."""
        problem = self.problem.factorized()
        f, g, like = problem.f, problem.g, problem.like
        skipped, space = (problem.h, problem.dual_like) if problem.has("h") else (g, like)
        if skipped.is_separable:
            return 0.0
        step = cost(lambda x: g.prox(f.grad(x)) if problem.has("h") else f.grad(x), like)
        conjugate = skipped.conjugate().factorized()
        return cost(lambda u: conjugate.prox(u), space) / (step + _ARITHMETIC * tree.size(like))


def is_wide_regression(case: Case) -> bool:
    if case.factorize or is_spread(case.problem) or case.unknowns < _SOME_COLUMNS:
        return False
    return case.regression is not None and not case.is_newton_cheap


def is_classifier(case: Case) -> bool:
    """Whether it is a loss of Ax that is not quadratic, with a ridge or else smooth."""
    loss = case.loss
    if loss is None or loss.function.is_quadratic:
        return False
    return case.has_ridge or loss.function.is_smooth


def is_wide_classifier(case: Case) -> bool:
    is_plain = is_classifier(case) and case.has_ridge and not case.penalties
    if not (case.may_sample_rows and is_plain):
        return False
    if not (case.factorize is None and case.coupled[0].function.has_prox):
        return False
    return case.unknowns > _FEW_UNKNOWNS and case.newton_cost > _SAMPLED_PASSES


def is_tall_classifier(case: Case) -> bool:
    # In float32 the penalty that it needs would drown the multipliers in rounding.
    if not (is_classifier(case) and case.is_newton_cheap and case.problem.dtype == jnp.float64):
        return False
    loss = case.coupled[0]
    return loss.pieces is not None and tree.size(loss.image) >= _MANY


def has_many_columns(case: Case) -> bool:
    loss = case.loss
    is_smooth = loss is not None and loss.function.is_smooth
    return case.may_sample_rows and is_smooth and case.unknowns >= _MANY


def has_many_rows(case: Case) -> bool:
    # Without a ridge no step length is known to be good.
    term = case.single
    if not (case.may_sample_rows and case.has_ridge) or term is None or not term.function.has_prox:
        return False
    K, rows = term.matrix or term.operator, leading_length(term.image) or 1
    if not (rows >= _MANY and K.has_rows and term.function.splits_by_rows(term.image)):
        return False
    if case.loss is not None and case.is_newton_cheap:
        return False
    is_isotropic = not case.penalties and all(t.function.is_isotropic for t in case.quadratics)
    is_narrow = case.unknowns <= max(_FEW_UNKNOWNS, 4 * count_numbers(K) / rows)
    return is_narrow or (isinstance(K, Sparse) and is_isotropic)


def has_many_like_terms(case: Case) -> bool:
    term = case.single
    if not case.may_sample_rows or term is None or term.acts_on_x or not term.function.has_prox:
        return False
    K, function = term.operator, term.function
    are_copies = (
        K.has_rows and K.isometry_bound is not None and not holds_data(K, case.problem.like)
    )
    are_many = (leading_length(term.image) or 1) >= _MANY_LIKE_TERMS
    return (
        are_copies
        and are_many
        and not function.is_separable
        and function.splits_by_rows(term.image)
    )


def has_many_heavy_terms(case: Case) -> bool:
    blocks, problem = Blocks(case.problem), case.problem
    if not (case.may_sample and blocks.are_terms) or case.suits_full_metric:
        return False
    is_light = problem.f.is_separable and problem.f.is_quadratic and problem.g.is_separable
    are_heavy = count_numbers(problem.K) >= _HEAVY * blocks.count
    return is_light and are_heavy and blocks.count >= _MANY_UNLIKE_TERMS


def has_many_gradients(case: Case) -> bool:
    term = case.single
    if not case.may_sample_rows or term is None or case.suits_full_metric or not term.acts_on_x:
        return False
    return has_stated_terms(term.function) and term_count(term.function, term.image) >= _MANY


def has_expensive_prox(case: Case) -> bool:
    # Where f has the same curvature in every direction, one gradient step does all that many can.
    if not case.may_sample or case.problem.f.is_isotropic:
        return False
    is_small = case.suits_full_metric and (case.factorize or case.unknowns <= _FEW_UNKNOWNS)
    return not is_small and case.prox_cost >= _EXPENSIVE


def is_denoising(case: Case) -> bool:
    """The squared norm must set the scale of x. Beside other data it could be a mere trace."""

    def is_uniform(part: object) -> bool:
        return all(jnp.ndim(leaf) == 0 for leaf in dtypes.inexact_leaves(part))

    term = case.single
    if term is None or term.acts_on_x or not term.function.has_prox or case.newton_cost < math.inf:
        return False
    misfits = [t for t in case.quadratics if t.is_ridge and t.function.is_isotropic]
    rest = [
        t.function for t in (*case.quadratics, *case.penalties) if not any(t is m for m in misfits)
    ]
    if not misfits or case.suits_full_metric or holds_data(term.operator, case.problem.like):
        return False
    if not all(t.function.is_isotropic for t in case.quadratics):
        return False
    return is_uniform(rest) and (
        is_uniform(term.function) or unscaled(term.function).conjugate().is_indicator
    )
