"""The description of Auto."""

import equinox as eqx

from ..._core.staging import staged
from ...problem import Problem
from ...solvers import Solver, Stepper
from ._choice import has_few_unknowns, is_real, random_opening
from ._diagonal import Diagonal
from ._factored import Factored
from ._handover import Handover
from ._restarts import Restarted

# A random method gets about as many passes as the method after it is expected to cost.
_PASSES_BEFORE_FACTORED, _PASSES_BEFORE_DIAGONAL = 64, 1000


class Auto(Solver):
    """Chooses a method, scales the problem, balances the steps and restarts.

    Its deterministic method is a restarted Halpern iteration of primal-dual steps. With few
    unknowns those take a factorized metric, and otherwise a diagonal one with acceleration. Given a
    key, it first samples rows or coordinates where there are many and they are cheap.

    Args:
        random: whether it may begin with a random method. By default it may if `solve` has a key.
        factorize: whether it factorizes a matrix with a row and a column for each unknown. By
            default it does if there are few. Complex problems are never factorized.
    """

    random: bool | None = eqx.field(static=True, default=None, kw_only=True)
    factorize: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("random", "factorize"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise TypeError(f"Auto: {name} must be True, False or None, got {value!r}")

    def given_key(self, has_key: bool) -> "Auto":
        """The solver for a call with or without a key."""
        random = has_key if self.random is None else self.random
        return Auto(random=random, factorize=self.factorize)

    def bind(self, problem: Problem) -> Stepper:
        factorize = has_few_unknowns(problem) if self.factorize is None else self.factorize
        factorize = factorize and is_real(problem)
        restarted = _restarted(problem, factorize)
        if not self.random or (opening := random_opening(problem)) is None:
            return restarted
        passes = _PASSES_BEFORE_FACTORED if factorize else _PASSES_BEFORE_DIAGONAL
        first = opening.solver.bind(problem)
        steps = first.gamma, first.tau
        return Handover(
            restarted.problem, *steps, first, restarted, opening.name, opening.pass_length, passes
        )


@staged
def _restarted(problem: Problem, factorize: bool) -> Restarted:
    problem = problem.factorized()
    metric = Factored(problem) if factorize else Diagonal(problem)
    return Restarted.of(problem, metric)
