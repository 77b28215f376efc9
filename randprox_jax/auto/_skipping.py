"""Whether a prox is expensive enough to skip."""

import equinox as eqx

from .._core import tree
from .._core.derivatives import constant
from .._core.xla.staging import staged
from ..functions import Zero
from ..problem import Problem
from ..randomizers import Bernoulli
from ..solvers import (
    _FIRST_PROBABILITY,
    LEAST_PROBABILITY,
    Balance,
    RandProx,
    Skipping,
    Stepper,
    _first_gamma,
    is_round,
)
from ._costs import cost
from ._openings import handed_over

# A prox is dear if it costs as much as this many steps without it.
_DEAR = 10


# What a step costs for each entry of x, beside its gradient and its prox.
_ARITHMETIC = 4


_NAME = "RandProx with skipped proxes"


# Skipping is not accelerated. Where it needs more proxes than this, the other method is faster.
_ROUNDS = 256


def with_skipping(problem: Problem, factorize: bool) -> Stepper | None:
    """Skipping the prox of h, or of g if there is no h, and then the deterministic method.

    It is None unless that prox is dear.
    """
    skipped = problem.h if problem.has("h") else problem.g
    # Where f has the same curvature in every direction, one gradient step does all that many can.
    if factorize or is_round(problem.f) or skipped.is_separable:
        return None
    if (first := _if_dear(problem)) is None:
        return None
    return handed_over(problem, factorize, first, _NAME, 1, _ROUNDS)


@staged
def _if_dear(problem: Problem) -> "Skipping | None":
    problem = skipped = problem.factorized()
    if not problem.has("h"):
        skipped = eqx.tree_at(lambda own: (own.g, own.h), problem, (Zero(), problem.g))
    f, g, like = skipped.f, skipped.g, skipped.like
    cheap = cost(lambda x: g.prox(f.grad(x)), like) + _ARITHMETIC * tree.size(like)
    conjugate = skipped.h.conjugate().factorized()
    ratio = cost(lambda u: conjugate.prox(u), skipped.dual_like) / cheap
    if ratio < _DEAR:
        return None
    gamma = _first_gamma(constant(f), tree.zeros(like))
    inner = RandProx(Bernoulli(_FIRST_PROBABILITY), gamma=gamma, check_steps=False).bind(skipped)
    # Below this probability, the cheap steps would take most of the time.
    rarest = max(LEAST_PROBABILITY, 0.5 / ratio)
    return Skipping(problem, inner.gamma, inner.tau, Balance(inner, inner.gamma, rarest))
