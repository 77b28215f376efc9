"""Sampling the terms of h or of f, where there are many and the rest of a step is cheap."""

from ..._core import tree
from ...functions import FiniteSum, Function, Stacked
from ...functions._scaled import Scaled
from ...functions._sum import Sum
from ...gradients import SAGA, LooplessSVRG
from ...operators import Replicate
from ...problem import Blocks, Problem
from ...solvers import PDDY, RandProxMinibatch, Stepper
from .._quadratics import is_quadratic
from ._balanced import Balanced
from ._choice import FEW_UNKNOWNS
from ._openings import Opening, handed_over
from ._terms import count_numbers

_MANY_PROXES, _MANY_GRADIENTS = 128, 2048
# A step takes several terms at once, as long as that leaves this many steps in a pass.
_LARGEST_BATCH, _SHORTEST_PASS = 16, 32
# SAGA's table may hold this many times as many numbers as the data.
_TABLE_SHARE = 2
_PASSES_OF_PROXES, _PASSES_OF_GRADIENTS = 1000, 100


def with_sampled_terms(problem: Problem, factorize: bool) -> Stepper | None:
    """A method that samples terms and then the deterministic one; None if none suits."""
    if opening := _on_terms_of_h(problem):
        passes = _PASSES_OF_PROXES
    elif opening := _on_terms_of_f(problem):
        passes = _PASSES_OF_GRADIENTS
    else:
        return None
    first = opening.solver.bind(problem)
    return handed_over(problem, factorize, first, opening.name, opening.pass_length, passes)


def _batch(count: int) -> int:
    return max(1, min(_LARGEST_BATCH, count // _SHORTEST_PASS))


def _on_terms_of_h(problem: Problem) -> Opening | None:
    """Point-SAGA with balanced steps, for a sum of many proximable functions of x."""
    f, g, count = problem.f, problem.g, Blocks(problem).count
    is_sum = isinstance(_unscaled(problem.h), Stacked) and isinstance(problem.K, Replicate)
    if not (is_sum and count >= _MANY_PROXES and _is_light(f) and g.is_separable):
        return None
    solver = Balanced(RandProxMinibatch(_batch(count)))
    return Opening(solver, "RandProx on sampled terms", count // _batch(count))


def _on_terms_of_f(problem: Problem) -> Opening | None:
    """SAGA or SVRG, for a `FiniteSum` that states its smoothness."""
    f, unknowns = _unscaled(problem.f), tree.size(problem.like)
    dear = [_unscaled(p) for p in (f.functions if isinstance(f, Sum) else [f]) if not _is_light(p)]
    if len(dear) != 1 or not isinstance(terms := dear[0], FiniteSum):
        return None
    # With few unknowns a Hessian costs few gradients, and Newton's steps are as fast on any data.
    is_large = terms.count >= _MANY_GRADIENTS and unknowns > FEW_UNKNOWNS
    is_plain = problem.g.is_separable and not problem.has("h")
    if not (is_large and is_plain and terms.term_smoothness is not None):
        return None
    has_room = terms.count * unknowns <= _TABLE_SHARE * count_numbers(terms.data)
    estimator = (SAGA if has_room else LooplessSVRG)(_batch(terms.count))
    name = f"{'SAGA' if has_room else 'SVRG'} on sampled terms"
    return Opening(PDDY(gradient=estimator), name, terms.count // _batch(terms.count))


def _unscaled(function: Function) -> Function:
    return _unscaled(function.function) if isinstance(function, Scaled) else function


def _is_light(f: Function) -> bool:
    return f.is_separable and is_quadratic(f)
