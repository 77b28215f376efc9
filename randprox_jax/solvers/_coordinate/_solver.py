"""The description of coordinate primal-dual descent."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._core import dtypes, tree
from ..._core.checks import Requirement, positive
from ..._core.shapes import describe
from ..._core.types import Like, Numbers, Step
from ..._core.xla.staging import staged
from ...functions import fitted
from ...operators import Operator, Stack, as_operator
from ...problem import Problem
from .._base import Solver
from ._coupling import Coupling
from ._flat import Flat, ravel
from ._kernel import CoordinatePrimalDualStepper
from ._pieces import as_piece, parts, parts_with_rows
from ._primal import Plane, members
from ._rows import Rows
from ._smooth import smooth_terms
from ._steps import choose_steps, curvatures, long_steps, shared_steps


class CoordinatePrimalDual(Solver):
    """Primal-dual descent on one entry i of x at a time, drawn uniformly (Fercoq and Bianchi).

        ubar = prox_{tau h*}(u + tau Kx)
        xbar = prox_{gamma g}(x - gamma (grad f(x) + 2 K'ubar - w))
        x_i <- xbar_i,      U_ji <- U_ji + pi_j (ubar_j - U_ji)  wherever K_ji != 0

    u_j is the mean of the U_ji, and w_i the sum of the K_ji U_ji. A step reads column i of the
    data. It converges for gamma_i < 1 / (beta_i + R_i), where beta_i is the smoothness of f along
    x_i, R_i is the sum over j of (2 - pi_j) m_j tau_j K_ji^2, and row j has m_j nonzeros.

    Args:
        algorithm: 2 keeps a dual variable U_ji for each nonzero of K, and has pi = 1. 1 keeps only
            u, with pi_j = 1 / m_j. 3 is for a K with at most one nonzero in each row.
        gamma: one step for all entries of x, or one for each. By default 0.95 of each bound.
        tau: one step for all entries of Kx, or one for each. By default R_i is about beta_i; if
            gamma is given, tau is scaled to 0.95 of what that allows.
        updates: for algorithm 3, a matrix or operator shaped like K. A draw of i also moves u_j
            where its entry (j, i) is nonzero, and pi_j is 1 over the number of i that move u_j.
        check_steps: set it to False to run with steps that no theorem covers.
    """

    algorithm: int = eqx.field(static=True)
    gamma: Step | None
    tau: Step | None
    updates: Operator | None
    check_steps: bool = eqx.field(static=True)

    def __init__(
        self,
        algorithm: int = 2,
        gamma: Numbers | None = None,
        tau: Numbers | None = None,
        *,
        updates: Any = None,
        check_steps: bool = True,
    ):
        if type(algorithm) is not int or algorithm not in (1, 2, 3):
            raise ValueError(f"algorithm must be 1, 2 or 3, got {algorithm!r}")
        if updates is not None and algorithm != 3:
            raise ValueError(f"updates belongs to algorithm 3, got algorithm {algorithm}")
        self.algorithm, self.check_steps = algorithm, check_steps
        self.gamma, self.tau = dtypes.as_optional_inexact(gamma), dtypes.as_optional_inexact(tau)
        updates = Stack(updates) if isinstance(updates, tuple) else updates
        self.updates = None if updates is None else as_operator(updates)

    def requirements(self) -> Iterator[Requirement]:
        yield from positive("gamma", self.gamma)
        yield from positive("tau", self.tau)

    @staged
    def bind(self, problem: Problem) -> CoordinatePrimalDualStepper:
        self._require_applicable(problem)
        self = dtypes.with_precision(self, problem.dtype)
        problem, like = problem.factorized(), problem.like
        zero = jnp.zeros(tree.size(like), problem.dtype)
        terms = dtypes.with_precision(tuple(smooth_terms(problem.f, like)), problem.dtype)
        pieces = tuple(as_piece(*part, conjugate=False) for part in parts(problem.g, like))
        smooth = curvatures(terms, zero)
        steps = choose_steps(
            smooth,
            problem.g.strong_convexity,
            pieces,
            tuple(self._couplings(problem)),
            _given("gamma", self.gamma, like),
            _given("tau", self.tau, problem.dual_like),
        )
        gamma, couplings = steps.gamma, steps.couplings
        message = (
            "f needs a finite smoothness along each coordinate, got {}. State its `smoothness`."
        )
        conditions = [Requirement(smooth.alone != jnp.inf, message, smooth.alone)]
        conditions += self.requirements()
        if self.algorithm == 3:
            message = "algorithm 3 needs at most one nonzero in each row of K, got {}. Use 1 or 2."
            conditions += [Requirement(c.nonzeros == 1, message, c.nonzeros) for c in couplings]
        if self.gamma is not None:
            conditions += [shared_steps("gamma", "g", p, p.part(gamma)) for p in pieces]
            conditions += [long_steps(gamma, steps.bound)] if self.check_steps else []
        if self.tau is not None:
            conditions += [shared_steps("tau", "h", c.conjugate, c.tau) for c in couplings]
        return CoordinatePrimalDualStepper(  # type: ignore[call-arg]
            problem=problem,
            terms=terms,
            couplings=couplings,
            pieces=pieces,
            members=tuple(members(piece, len(zero)) for piece in pieces),
            plane=Plane.of(pieces, gamma, terms, couplings),
            steps=gamma,
            safe_steps=steps.safe_gamma,
            conditions=tuple(conditions),
        )

    def _require_applicable(self, problem: Problem) -> None:
        if dtypes.is_complex((problem, problem.like)):
            raise ValueError("CoordinatePrimalDual needs a real problem, got complex numbers")
        if problem.has("h") and not problem.K.has_entries:
            raise ValueError(
                f"CoordinatePrimalDual reads K by columns, and this {type(problem.K).__name__} "
                "cannot list its entries. Give K as a matrix, or use another solver."
            )
        if self.updates is None:
            return
        try:
            image = self.updates.image(problem.like)
        except ValueError as error:
            raise ValueError(f"updates must be shaped like K. {error}") from None
        if tree.size(image) != tree.size(problem.dual_like):
            raise ValueError(
                f"updates must be shaped like K, which gives {describe(problem.dual_like)}, "
                f"got one that gives {describe(image)}"
            )

    def _couplings(self, problem: Problem) -> Iterator[Coupling]:
        if not problem.has("h"):
            return
        for function, like, span, rows in parts_with_rows(problem.h, problem.K, problem.like):
            extra = None if self.updates is None else Rows(self.updates, problem.like, span)
            conjugate = as_piece(function, like, span, conjugate=True)
            yield Coupling.of(conjugate, *rows.pattern(extra), has_copies=self.algorithm == 2)


def _given(name: str, steps: Step | None, like: Like) -> Flat | None:
    return None if steps is None else ravel(fitted(name, steps, like), like)
