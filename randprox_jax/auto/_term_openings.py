"""Sampling the terms of h or of f, where there are many and the rest of a step is cheap."""

from ..functions import FiniteSum, Function, Stacked, Sum, unscaled
from ..gradients import LooplessSVRG
from ..operators import Replicate
from ..problem import Blocks, Problem, is_quadratic
from ..solvers import PDDY, Balanced, RandProxMinibatch, Stepper, count_numbers
from ._openings import Opening, handed_over

_MANY_LIKE, _MANY_GRADIENTS = 128, 2048
# A step takes several terms of h at once, as long as that leaves this many steps in a pass.
_LARGEST_BATCH, _SHORTEST_PASS = 16, 32
# A step branches once for each term of a tuple, so their operators must hold this many numbers.
_MANY_UNLIKE, _HEAVY = 16, 1 << 15
_PASSES_OF_PROXES, _PASSES_OF_GRADIENTS = 1000, 200


def with_sampled_terms(problem: Problem, factorize: bool) -> Stepper | None:
    """A method that samples terms and then the deterministic one; None if none suits."""
    if opening := _on_terms_of_h(problem, factorize):
        passes = _PASSES_OF_PROXES
    elif not factorize and (opening := _on_terms_of_f(problem)):
        passes = _PASSES_OF_GRADIENTS
    else:
        return None
    first = opening.solver.bind(problem)
    return handed_over(problem, factorize, first, opening.name, opening.pass_length, passes)


def _batch(count: int) -> int:
    return max(1, min(_LARGEST_BATCH, count // _SHORTEST_PASS))


def _on_terms_of_h(problem: Problem, factorize: bool) -> Opening | None:
    """Point-SAGA with balanced steps, for many like terms or a long tuple of heavy ones."""
    blocks, K = Blocks(problem), problem.K
    count, is_stacked = blocks.count, isinstance(unscaled(problem.h), Stacked)
    are_like = is_stacked and isinstance(K, Replicate) and count >= _MANY_LIKE
    are_heavy = blocks.are_terms and count >= _MANY_UNLIKE and count_numbers(K) >= _HEAVY * count
    is_suited = are_like or (are_heavy and not factorize)
    if not (is_suited and _is_light(problem.f) and problem.g.is_separable):
        return None
    solver = Balanced(RandProxMinibatch(_batch(count)))
    return Opening(solver, "RandProx on sampled terms", count // _batch(count))


def _on_terms_of_f(problem: Problem) -> Opening | None:
    """SVRG, for a `FiniteSum` that states its smoothness. SAGA would keep n whole gradients."""
    f = unscaled(problem.f)
    dear = [unscaled(p) for p in (f.functions if isinstance(f, Sum) else [f]) if not _is_light(p)]
    if len(dear) != 1 or not isinstance(terms := dear[0], FiniteSum):
        return None
    is_plain = problem.g.is_separable and not problem.has("h")
    if not (is_plain and terms.count >= _MANY_GRADIENTS and terms.term_smoothness is not None):
        return None
    # Sampling gains most on correlated terms, where a batch allows no longer step than one term.
    return Opening(PDDY(gradient=LooplessSVRG(1)), "SVRG on sampled terms", terms.count)


def _is_light(f: Function) -> bool:
    return f.is_separable and is_quadratic(f)
