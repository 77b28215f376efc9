"""The restarted iteration on a problem."""

from ...._core.xla.staging import staged
from ....problem import Problem
from ._diagonal import Diagonal
from ._factored import Factored
from ._iteration import Halpern
from ._matrices import with_small_matrices_dense


@staged
def deterministic_method(problem: Problem, factorize: bool) -> Halpern:
    """The restarted iteration, in the factorized or the diagonal metric."""
    problem = (with_small_matrices_dense(problem) if factorize else problem).factorized()
    metric = Factored(problem) if factorize else Diagonal(problem)
    return Halpern.of(problem, metric)
