"""The description of Auto."""

from typing import ClassVar

import equinox as eqx

from .._core.xla.staging import staged
from ..problem import Groups, Problem, like_terms
from ..solvers import Solver, Stepper
from ._conditions import Case
from ._rules import chosen


class Auto(Solver):
    """Chooses a method from the types and shapes of the problem, and tunes it as it runs.

    Where a Newton system can be factorized it takes interior-point or semismooth Newton steps,
    alone or after cheaper ones. Elsewhere it takes restarted or accelerated primal-dual steps.
    Given a key, it first samples rows, terms or coordinates where there are many, or skips an
    expensive prox.

    Args:
        random: whether it may begin with a random method. By default it may if `solve` has a key.
        factorize: whether it factorizes a matrix with a row and a column for each unknown. By
            default an estimate of the cost decides. Complex problems are never factorized.
    """

    random: bool | None = eqx.field(static=True, default=None, kw_only=True)
    factorize: bool | None = eqx.field(static=True, default=None, kw_only=True)

    is_automatic: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("random", "factorize"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise TypeError(f"Auto: {name} must be True, False or None, got {value!r}")

    def given_key(self, has_key: bool) -> "Auto":
        """The solver for a call with or without a key."""
        random = has_key if self.random is None else self.random
        return Auto(random=random, factorize=self.factorize)

    def prepare(self, problem: Problem, has_key: bool) -> tuple[Solver, Groups | None]:
        solver = self.given_key(has_key)
        # A random first phase would rather sample the terms as they are.
        return solver, None if solver.random else like_terms(problem)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        return chosen(Case(problem, bool(self.random), self.factorize))
