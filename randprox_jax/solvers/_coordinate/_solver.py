"""The description of coordinate primal-dual descent."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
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
from .._partition import IndexLists, Partition
from ._columns import SparseColumns
from ._coupling import Coupling
from ._flat import Flat, ravel, unravel
from ._kernel import CoordinatePrimalDualStepper
from ._pieces import Groups, Piece, as_piece, parts, parts_with_rows
from ._primal import Plane, members
from ._rows import Rows
from ._sharing import Sharing, Triples
from ._smooth import smooth_terms
from ._steps import block_smoothness, choose_steps, curvatures, long_steps, shared_steps


class CoordinatePrimalDual(Solver):
    """Primal-dual descent on one block i of x at a time, drawn uniformly (Fercoq and Bianchi).

        ubar = prox_{tau h*}(u + tau Kx)
        xbar = prox_{gamma g}(x - gamma (grad f(x) + 2 K'ubar - w))
        x_i <- xbar_i,      U_ji <- U_ji + pi_ji (ubar_j - U_ji)  wherever K_ji != 0

    K_ji is the part of row j in block i, u_j is the mean of the U_ji, and w_i the sum of the
    K_ji' U_ji. A step reads the columns of block i. It converges for gamma_i < 1 / (beta_i + R_i),
    where beta_i is the smoothness of f along x_i, R_i is the norm of the sum over j of
    (2 - pi_ji) m_j tau_j K_ji' K_ji, and row j meets m_j blocks.

    Steps on single coordinates suit a CPU, or a large batch.

    Args:
        algorithm: 2 keeps a dual variable U_ji for each nonzero K_ji, and has pi = 1. 1 keeps only
            u, with pi_j = 1 / m_j. 3 is for a K each of whose rows meets at most one block.
        gamma: one step for all entries of x, or one for each; or a vector with one for each block.
            By default 0.95 of each bound.
        tau: one step for all entries of Kx, or one for each. By default R_i is about beta_i; if
            gamma is given, tau is scaled to 0.95 of what that allows.
        blocks: disjoint lists of indices of the raveled x. Each entry in none of them is a block
            by itself, and these are numbered after the lists.
        updates: further dual variables that a draw moves; pi is then 1 over the number of draws
            that move one. For algorithm 2, a dictionary from i to pairs (j, l), each naming a copy
            U_jl. For algorithm 3, a matrix or operator shaped like K: a draw of i moves u_j if
            row j has a nonzero in block i.
        check_steps: set it to False to run with steps that no theorem covers.
    """

    algorithm: int = eqx.field(static=True)
    gamma: Step | None
    tau: Step | None
    blocks: IndexLists | None
    updates: Operator | Triples | None
    check_steps: bool = eqx.field(static=True)

    def __init__(
        self,
        algorithm: int = 2,
        gamma: Numbers | None = None,
        tau: Numbers | None = None,
        *,
        blocks: Iterable[Iterable[int]] | None = None,
        updates: Any = None,
        check_steps: bool = True,
    ):
        if type(algorithm) is not int or algorithm not in (1, 2, 3):
            raise ValueError(f"algorithm must be 1, 2 or 3, got {algorithm!r}")
        self.algorithm, self.check_steps = algorithm, check_steps
        self.gamma, self.tau = dtypes.as_optional_inexact(gamma), dtypes.as_optional_inexact(tau)
        self.blocks = None if blocks is None else IndexLists(blocks)
        self.updates = None if updates is None else _as_updates(updates, algorithm)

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
        partition = self._partition(pieces, len(zero))
        without_tau, conditions = self._couplings(problem, partition)
        smooth = curvatures(terms, zero)
        beta = block_smoothness(terms, partition, smooth.alone)
        steps = choose_steps(
            smooth,
            beta,
            partition,
            problem.g.strong_convexity,
            pieces,
            without_tau,
            _given_gamma(self.gamma, like, partition),
            _given("tau", self.tau, problem.dual_like),
        )
        gamma, couplings = steps.gamma, steps.couplings
        message = (
            "f needs a finite smoothness along each coordinate, got {}. State its `smoothness`."
        )
        conditions += [Requirement(smooth.alone != jnp.inf, message, smooth.alone)]
        conditions += self.requirements()
        if self.algorithm == 3:
            unit = "nonzero" if self.blocks is None else "nonzero block"
            message = (
                f"algorithm 3 needs at most one {unit} in each row of K, got {{}}. Use 1 or 2."
            )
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
            partition=partition,
            beta=beta,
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
        if isinstance(self.updates, Triples) and not problem.has("h"):
            raise ValueError("updates names copies of the dual variable, but there is no h")
        if not isinstance(self.updates, Operator):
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

    def _partition(self, pieces: Sequence[Piece], n: int) -> Partition | None:
        if self.blocks is None and not isinstance(self.updates, Triples):
            return None
        # With the members of each group side by side, a step finds the norm of a group once.
        groups = [
            p.labels if isinstance(p, Groups) else jnp.zeros(len(p.span), int) for p in pieces
        ]
        return Partition.of(self.blocks or IndexLists([[0]]), n, "x", jnp.concatenate(groups))

    def _couplings(
        self, problem: Problem, partition: Partition | None
    ) -> tuple[list[Coupling], list[Requirement]]:
        couplings: list[Coupling] = []
        conditions: list[Requirement] = []
        if not problem.has("h"):
            return couplings, conditions
        named = self.updates if isinstance(self.updates, Triples) else None
        pattern = self.updates if isinstance(self.updates, Operator) else None
        if named is not None and partition is not None:
            conditions += named.within(tree.size(problem.dual_like), partition.count)
        for function, like, span, rows in parts_with_rows(problem.h, problem.K, problem.like):
            extra = None if pattern is None else Rows(pattern, problem.like, span)
            matrix, counts = rows.pattern(extra, sparse=named is not None)
            leaders, sharing = None if partition is None else matrix.leaders(partition.labels), None
            if named is not None and partition is not None:
                assert isinstance(matrix, SparseColumns)
                sharing, exists = Sharing.of(named, matrix, partition, span)
                conditions.append(exists)
            conjugate = as_piece(function, like, span, conjugate=True)
            has_copies = self.algorithm == 2
            couplings.append(Coupling.of(conjugate, matrix, counts, leaders, sharing, has_copies))
        return couplings, conditions


def _as_updates(updates: Any, algorithm: int) -> Operator | Triples | None:
    if algorithm != (2 if isinstance(updates, Mapping) else 3):
        raise ValueError(
            "updates belongs to algorithm 3 as a matrix, or to algorithm 2 as a dictionary of "
            f"pairs, got algorithm {algorithm} and a {type(updates).__name__}"
        )
    if isinstance(updates, Mapping):
        return Triples.of(updates)
    return as_operator(Stack(updates) if isinstance(updates, tuple) else updates)


def _given_gamma(gamma: Step | None, like: Like, partition: Partition | None) -> Flat | None:
    if partition is not None and partition.largest > 1 and isinstance(gamma, jax.Array):
        gamma = (
            unravel(gamma[partition.labels], like) if gamma.shape == (partition.count,) else gamma
        )
    return _given("gamma", gamma, like)


def _given(name: str, steps: Step | None, like: Like) -> Flat | None:
    return None if steps is None else ravel(fitted(name, steps, like), like)
