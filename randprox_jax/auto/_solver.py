"""The description of Auto."""

import dataclasses
from typing import ClassVar

import equinox as eqx

from .._core.devices import platform_of
from .._core.types import Scalar
from .._core.xla.staging import staged
from ..problem import Groups, Problem, like_terms
from ..solvers import Solver, SparseInteriorPoint, Stepper
from ._conditions import Case
from ._on_host import sparse_method
from ._rules import chosen
from ._tall import condensed_if_tall

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")


class Auto(Solver):
    """Chooses a method from the types and shapes of the problem, and tunes it as it runs.

    Where a Newton system can be factorized it takes interior-point or semismooth Newton steps,
    alone or after cheaper ones. Elsewhere it takes restarted or accelerated primal-dual steps.
    Outside `jit` and `vmap`, a sparse program is factorized and solved on the host.
    Outside every transformation, a tall least-squares term is first condensed to a square one.
    Given a key, it first samples rows, terms or coordinates where there are many, or skips an
    expensive prox.

    Args:
        random: whether it may begin with a random method. By default it may if `solve` has a key.
        factorize: whether it factorizes a matrix with a row and a column for each unknown. By
            default an estimate of the cost decides. Complex problems are never factorized.
        platform: "cpu", "gpu" or "tpu": where the solve will run. By default that of the data, or
            else JAX's default. State it when lowering for another one, which tracing cannot see.
            Only on a CPU are single rows, terms or coordinates sampled.

    Examples:
        >>> problem = rp.models.lasso(np.eye(2), np.array([3.0, 0.5]), 1.0)
        >>> print(np.round(rp.solve(problem, rp.Auto()).x, 2))
        [2. 0.]
    """

    random: bool | None = eqx.field(static=True, default=None, kw_only=True)
    factorize: bool | None = eqx.field(static=True, default=None, kw_only=True)
    platform: str | None = eqx.field(static=True, default=None, kw_only=True)

    is_automatic: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("random", "factorize"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise TypeError(f"Auto: {name} must be True, False or None, got {value!r}")
        if self.platform not in (None, *_PLATFORMS):
            raise ValueError(f"Auto: platform must be one of {_PLATFORMS}, got {self.platform!r}")

    def given_key(self, has_key: bool) -> "Auto":
        """The solver for a call with or without a key."""
        random = has_key if self.random is None else self.random
        return dataclasses.replace(self, random=random)

    def prepare(self, problem: Problem, has_key: bool) -> tuple[Solver, Groups | None]:
        solver = self.given_key(has_key)
        # A random first phase would rather sample the terms as they are.
        return solver, None if solver.random else like_terms(problem)

    def is_on_cpu(self, problem: Problem) -> bool:
        return (self.platform or platform_of(problem)) == "cpu"

    def on_host(self, problem: Problem) -> SparseInteriorPoint | None:
        return sparse_method(problem, self.factorize) if self.is_on_cpu(problem) else None

    def condensed(self, problem: Problem, rtol: Scalar) -> Problem:
        return problem if self.factorize is False else condensed_if_tall(problem, rtol)

    def bind(self, problem: Problem) -> Stepper:
        return _bind(problem, bool(self.random), self.factorize, self.is_on_cpu(problem))


@staged
def _bind(problem: Problem, random: bool, factorize: bool | None, is_on_cpu: bool) -> Stepper:
    return chosen(Case(problem, random, factorize, is_on_cpu))
