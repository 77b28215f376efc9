"""The table of rules: a condition, a method and the reason. The first that fits decides."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from .._core.shapes import leading_length
from ..gradients import LooplessSVRG, term_count
from ..operators import with_tiles
from ..problem import Blocks, Problem
from ..randomizers import Importance
from ..solvers import (
    PDDY,
    Balanced,
    CoordinatePrimalDual,
    Deferred,
    InteriorPoint,
    Named,
    RandProx,
    RandProxMinibatch,
    SemismoothNewton,
    Solver,
    Stepper,
    Subsets,
    Then,
    WorkingSet,
    accelerated_method,
    deterministic_method,
    dual_ascent,
    restated,
    skipping,
)
from ._conditions import (
    Case,
    has_expensive_prox,
    has_many_columns,
    has_many_gradients,
    has_many_heavy_terms,
    has_many_like_terms,
    has_many_rows,
    is_denoising,
    is_tall_classifier,
    is_wide_classifier,
    is_wide_regression,
)
from ._subsets import has_heavy_operator, heavy_operator

# A first method gets about as many passes as the one after it is expected to cost.
_PASSES_BEFORE_FACTOR, _PASSES_BEFORE_DIAGONAL = 64, 1000
_WORKING_SET_STEPS = 4
_NEWTON_STEPS, _FEWEST_PASSES = 20, 256
# These two are not accelerated. Where they need more passes, the deterministic method is faster.
_PASSES_OF_GRADIENTS, _SKIPPING_PROXES = 200, 256
# A step takes several terms of h at once, as long as that leaves this many steps in a pass.
_LARGEST_BATCH, _SHORTEST_PASS = 16, 32


class Rule(NamedTuple):
    """`method` and `reason` are the manual's words; `bind` makes the stepper."""

    fits: Callable[[Case], bool]
    bind: Callable[[Case], Stepper]
    method: str
    reason: str


def chosen(case: Case) -> Stepper:
    """The stepper of the first rule that fits."""
    rule = next(rule for rule in RULES if rule.fits(case))
    stepper = rule.bind(case)
    return Named(stepper, stepper.method_name, rule.reason)


def _then_deterministic(
    case: Case, first: Stepper, pass_length: int = 1, passes: int | None = None
) -> Stepper:
    if passes is None:
        is_factorized = case.suits_full_metric or case.is_newton_cheap
        passes = _PASSES_BEFORE_FACTOR if is_factorized else _PASSES_BEFORE_DIAGONAL
    return Then(first, chosen(dataclasses.replace(case, random=False)), passes, pass_length)


def _with_term_in_h(case: Case, bind: Callable[[Problem], Stepper]) -> Stepper:
    return restated(case.problem, bind, case.quadratics, case.penalties, case.coupled[0])


def _with_term_in_f(case: Case, solver: Solver) -> Stepper:
    return restated(case.problem, solver.bind, case.coupled + case.quadratics, case.penalties)


def _working_sets(case: Case) -> Stepper:
    assert case.regression is not None
    smooth, kinked = case.regression
    if all(term.place == "f" for term in smooth) and not case.problem.has("h"):
        first: Stepper = WorkingSet.of(case.problem)
    else:
        first = restated(case.problem, WorkingSet.of, smooth, kinked)
    if case.newton_cost == math.inf:
        return first
    engine = InteriorPoint if case.is_piecewise else SemismoothNewton
    return Then(first, engine.of(case.problem, keep=False), _WORKING_SET_STEPS)


def _dual_ascent(case: Case) -> Stepper:
    if case.newton_cost < math.inf:
        return _then_deterministic(case, _with_term_in_h(case, dual_ascent))

    def bind(problem: Problem) -> Stepper:
        first = dual_ascent(problem)
        return Then(first, Deferred(problem, first.gamma, first.tau), _PASSES_BEFORE_DIAGONAL)

    return _with_term_in_h(case, bind)


def _coordinates(case: Case) -> Stepper:
    first = Named(_with_term_in_f(case, CoordinatePrimalDual()), "coordinate descent")
    return _then_deterministic(case, first, case.unknowns)


def _rows(case: Case) -> Stepper:
    first = Named(_with_term_in_h(case, RandProx(Importance()).bind), "RandProx on sampled rows")
    return _then_deterministic(case, first, leading_length(case.coupled[0].image) or 1)


def _terms(case: Case) -> Stepper:
    are_like = case.single is not None
    count = (leading_length(case.coupled[0].image) or 1) if are_like else Blocks(case.problem).count
    batch = max(1, min(_LARGEST_BATCH, count // _SHORTEST_PASS))
    bind = Balanced(RandProxMinibatch(batch)).bind
    first = _with_term_in_h(case, bind) if are_like else bind(case.problem)
    first = Named(first, "RandProx on sampled terms")
    return _then_deterministic(case, first, count // batch, _PASSES_BEFORE_DIAGONAL)


def _gradients(case: Case) -> Stepper:
    # Sampling gains most on correlated terms, where a batch allows no longer step than one term.
    # SAGA would keep a whole gradient for each.
    first = Named(_with_term_in_f(case, PDDY(gradient=LooplessSVRG(1))), "SVRG on sampled terms")
    count = term_count(case.coupled[0].function, case.problem.like)
    return _then_deterministic(case, first, count, _PASSES_OF_GRADIENTS)


def _skipping(case: Case) -> Stepper:
    return _then_deterministic(case, skipping(case.problem, case.prox_cost), 1, _SKIPPING_PROXES)


def _subsets(case: Case) -> Stepper:
    split, problem = heavy_operator(case), with_tiles(case.problem)
    assert split is not None
    first = Subsets(problem, *split)
    return Then(first, Deferred(problem, first.gamma, first.tau), _PASSES_BEFORE_DIAGONAL)


def _first_order(case: Case) -> Stepper:
    return deterministic_method(case.problem, case.suits_full_metric)


def _then_newton(case: Case, engine: type[InteriorPoint | SemismoothNewton]) -> Stepper:
    passes = max(_FEWEST_PASSES, math.ceil(_NEWTON_STEPS * case.newton_cost))
    return Then(_first_order(case), engine.of(case.problem, keep=False), passes)


RULES = (
    Rule(
        is_wide_regression,
        _working_sets,
        "projected Newton on working sets",
        "a smooth loss of Ax with many columns, and a penalty with kinks on entries or groups",
    ),
    Rule(
        is_wide_classifier,
        _dual_ascent,
        "dual coordinate ascent first",
        "a key, a CPU, and a loss of Ax with a ridge, where a Newton step would cost many passes",
    ),
    Rule(
        has_many_columns,
        _coordinates,
        "`CoordinatePrimalDual()` first",
        "a key, a CPU, and a smooth loss of Ax with many columns beside entrywise terms",
    ),
    Rule(
        has_many_rows,
        _rows,
        "`RandProx(Importance())` first",
        "a key, a CPU, and a term with many cheap rows beside a ridge",
    ),
    Rule(
        has_many_like_terms,
        _terms,
        "`Balanced(RandProxMinibatch(size))` first",
        "a key, a CPU, and many like terms of copies of x beside entrywise ones",
    ),
    Rule(
        has_many_heavy_terms,
        _terms,
        "`Balanced(RandProxMinibatch(1))` first",
        "a key, and a long tuple of terms with large operators",
    ),
    Rule(
        has_many_gradients,
        _gradients,
        "`PDDY(gradient=LooplessSVRG(1))` first",
        "a key, a CPU, and a long finite sum that states its smoothness",
    ),
    Rule(
        has_expensive_prox,
        _skipping,
        "`Balanced(RandProxSkip())` first",
        "a key, and a prox that costs at least ten steps without it",
    ),
    Rule(
        has_heavy_operator,
        _subsets,
        "primal-dual on subsets of rows first",
        "a key, a CPU, no Newton system, and one operator that costs several times all the rest",
    ),
    Rule(
        is_tall_classifier,
        lambda case: SemismoothNewton.of(case.problem),
        "semismooth Newton",
        "a piecewise loss of many rows in float64, few of which lie at a kink",
    ),
    Rule(
        lambda case: case.is_newton_cheap and case.is_piecewise,
        lambda case: InteriorPoint.of(case.problem),
        "interior point, or Newton's method if all is smooth",
        "smooth or piecewise linear-quadratic terms, and a cheap factorization",
    ),
    Rule(
        lambda case: case.newton_cost < math.inf and case.is_piecewise,
        lambda case: _then_newton(case, InteriorPoint),
        "restarted primal-dual, then interior point",
        "smooth or piecewise linear-quadratic terms, and a factorization that costs many passes",
    ),
    Rule(
        lambda case: case.newton_cost < math.inf,
        lambda case: _then_newton(case, SemismoothNewton),
        "restarted primal-dual, then semismooth Newton",
        "other proxes, and a factorization that fits in memory",
    ),
    Rule(
        is_denoising,
        lambda case: _with_term_in_h(case, accelerated_method),
        "accelerated primal-dual",
        "a multiple of the squared distance from a signal, and one penalty without data",
    ),
    Rule(
        lambda case: True,
        _first_order,
        "restarted primal-dual",
        "no Newton system: large, complex, on several devices, or coupled by differences alone",
    ),
)
