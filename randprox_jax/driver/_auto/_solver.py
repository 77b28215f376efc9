"""The choice of a method from the structure of a problem."""

import equinox as eqx

from ..._core import dtypes, tree
from ..._core.staging import staged
from ...gradients import Exact
from ...problem import Problem
from ...solvers import Solver, Stepper
from ._diagonal import Diagonal
from ._factored import Factored
from ._restarts import Restarted
from ._terms import count_numbers

# A full metric is always cheap up to the first number of unknowns, and never beyond the second.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 128, 1024
# Between them, it may hold this many times as many numbers as the problem.
_METRIC_SHARE = 32
_MOST_DENSE_ENTRIES = 1 << 24


class Auto(Solver):
    """Chooses a method, scales the problem, balances the steps and restarts.

    Args:
        random: whether it may choose a random method. By default it may if `solve` has a key.
        factorize: whether it may factorize a matrix with a row and a column for each unknown. By
            default it does if there are few.
    """

    random: bool | None = eqx.field(static=True, default=None, kw_only=True)
    factorize: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def given_key(self, has_key: bool) -> "Auto":
        """The solver for a call with or without a key."""
        random = has_key if self.random is None else self.random
        return Auto(random=random, factorize=self.factorize)

    def bind(self, problem: Problem) -> Stepper:
        factorize = _has_few_unknowns(problem) if self.factorize is None else self.factorize
        return _restarted(problem, factorize and _is_real(problem))


@staged
def _restarted(problem: Problem, factorize: bool) -> Restarted:
    problem = problem.factorized()
    metric = Factored(problem) if factorize else Diagonal(problem)
    return Restarted(problem, metric, int(Exact().bind(problem).evaluations(())))


def _is_real(problem: Problem) -> bool:
    return not dtypes.is_complex((problem.like, problem.dual_like))


def _has_few_unknowns(problem: Problem) -> bool:
    unknowns, rows = tree.size(problem.like), tree.size(problem.dual_like)
    numbers = count_numbers((problem.f, problem.K))
    is_small = unknowns <= _FEW_UNKNOWNS or unknowns**2 <= _METRIC_SHARE * numbers
    return is_small and unknowns <= _MOST_UNKNOWNS and unknowns * rows <= _MOST_DENSE_ENTRIES
