"""How a solve can end."""

import enum
from typing import Any


class Result(enum.IntEnum):
    """The codes that `Solution.result` compares with."""

    converged = 0
    max_steps = 1
    nonfinite = 2
    invalid_input = 3
    infeasible = 4
    unbounded = 5
    stalled = 6
    stopped = 7

    @property
    def message(self) -> str:
        """What happened, and its likely causes."""
        return _MESSAGES[self]


_MESSAGES = {
    Result.converged: "The residuals and the estimated error are within tolerance.",
    Result.max_steps: (
        "The step limit was reached before the point was shown to be optimal. Raise `max_steps` "
        "or `rtol`. A named method may balance gamma and tau poorly: name none, or try "
        "`rp.Balanced`. Other causes: badly scaled data, a tolerance too fine for float32, "
        "stochastic gradients without variance reduction, or a problem that has no solution."
    ),
    Result.nonfinite: (
        "A NaN or an infinity appeared. The data or the start may hold one, or the steps are too "
        "long: a stated smoothness or operator norm may be too low, or `check_steps` is off."
    ),
    Result.invalid_input: (
        "A traced number is out of range, such as a negative weight, a probability outside (0, 1] "
        "or a step beyond the theory. Run that case outside `jit` and `vmap` to see which."
    ),
    Result.infeasible: "The constraints cannot all hold. Check their bounds and signs.",
    Result.unbounded: (
        "The objective falls without end along a ray that no constraint stops. A constraint or a "
        "penalty may be missing."
    ),
    Result.stopped: "The callback or the time limit ended the solve, at its best point so far.",
    Result.stalled: (
        "No more progress can be made in this precision, and the best point found is not within "
        "tolerance. Use float64, raise `rtol`, or center and rescale the data. Otherwise the "
        "problem may have no solution."
    ),
}


class SolveError(RuntimeError):
    """A solve failed. `solution` holds where it stopped, and can start another."""

    def __init__(self, message: str, solution: Any = None):
        super().__init__(message)
        self.solution = solution
