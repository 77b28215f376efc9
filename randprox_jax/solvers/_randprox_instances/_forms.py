"""The special forms of problem that the named methods are for."""

from collections.abc import Callable
from typing import NamedTuple

from ...functions import Consensus
from ...operators import Identity
from ...problem import Problem
from .._randprox._theory import is_linearly_constrained


class Form(NamedTuple):
    """A condition on the types in a problem, and the words that follow "needs"."""

    holds: Callable[[Problem], bool]
    words: str


NO_F = Form(lambda problem: not problem.has("f"), "a problem without f")
NO_G = Form(lambda problem: not problem.has("g"), "a problem without g")
NO_K = Form(lambda problem: isinstance(problem.K, Identity), "K to be the identity")
RIDGE = Form(
    lambda problem: problem.f.is_isotropic and problem.g.is_isotropic,
    "f and g to be absent, or multiples of the squared norm",
)
CONSTRAINED = Form(
    is_linearly_constrained, "the form min f(x) subject to Kx = b: an f, no g, and h = Point(b)"
)
FEDERATED = Form(
    lambda problem: (
        problem.has("f")
        and isinstance(problem.h, Consensus)
        and NO_G.holds(problem)
        and NO_K.holds(problem)
    ),
    "the form Problem(f=Stacked(...), h=Consensus()), with no g and no K",
)
