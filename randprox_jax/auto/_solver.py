"""The description of Auto."""

from typing import ClassVar

import equinox as eqx

from .._core.devices import is_spread
from ..problem import Problem
from ..solvers import Solver, Stepper, accelerated_method, deterministic_method, is_denoising
from ._choice import is_factorized
from ._openings import classifier_method, with_random_opening
from ._skipping import with_skipping
from ._term_openings import with_sampled_terms


class Auto(Solver):
    """Chooses a method, scales the problem, balances the steps and restarts.

    Its deterministic method is a restarted Halpern iteration of primal-dual steps. With few
    unknowns those take a factorized metric, and otherwise a diagonal one with acceleration. Given a
    key, it first samples rows, terms or coordinates where there are many, or skips a dear prox.
    Linear classifiers and denoising problems have methods of their own.

    Args:
        random: whether it may begin with a random method. By default it may if `solve` has a key.
        factorize: whether it factorizes a matrix with a row and a column for each unknown. By
            default it does if there are few. Complex problems are never factorized.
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

    def bind(self, problem: Problem) -> Stepper:
        # On a mesh, each sampled step would be an exchange between the devices.
        is_local, factorize = not is_spread(problem), is_factorized(problem, self.factorize)
        may_choose = is_local and self.factorize is None
        if may_choose and (stepper := classifier_method(problem, bool(self.random))) is not None:
            return stepper
        if not factorize and is_denoising(problem):
            return accelerated_method(problem)
        if self.random and is_local:
            for with_opening in (with_random_opening, with_sampled_terms, with_skipping):
                if (stepper := with_opening(problem, factorize)) is not None:
                    return stepper
        return deterministic_method(problem, factorize)
