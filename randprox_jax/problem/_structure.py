"""The normal form of a problem: a sum of terms phi(Lx), each of which says what it is."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx

from .._core import dtypes, tree
from .._core.shapes import Space
from .._core.sizes import count_numbers
from .._core.types import Like, Vector
from ..functions import Function, Piece, full_pieces
from ..operators import Dense, Identity, Operator, Sparse, chained, stored_matrix
from ._blocks import Blocks, join_dual, listed_terms
from ._problem import Problem

Place: TypeAlias = str | int
"""Where the user wrote a term: "f", "g", or the number of a term of h."""

_MANY_ROWS, _ROWS_PER_UNKNOWN = 4096, 16


class Term(eqx.Module):
    """phi(inner(outer(x))), where `outer` is the user's K_i and `inner` stood in the function."""

    function: Function
    inner: Operator
    outer: Operator
    place: Place = eqx.field(static=True)
    space: Space = eqx.field(static=True)

    @property
    def operator(self) -> Operator:
        return chained(self.inner, self.outer)

    @property
    def image(self) -> Like:
        """The shape of Lx."""
        return self.operator.image(self.space.like)

    @property
    def acts_on_x(self) -> bool:
        """Whether L is the identity."""
        return self.operator.matrix_kind == "identity"

    @property
    def is_entrywise(self) -> bool:
        """Whether it is a sum over the entries of x."""
        return self.acts_on_x and self.function.is_separable

    @property
    def is_ridge(self) -> bool:
        """Whether it is entrywise, quadratic, and more than affine."""
        return self.is_entrywise and self.function.is_quadratic and not self.function.is_affine

    @property
    def matrix(self) -> Dense | Sparse | None:
        """L with its factors folded in, if it is a stored matrix and x a real vector."""
        return stored_matrix(self.operator, self.space.like)

    @property
    def pieces(self) -> tuple[Piece, ...] | None:
        """Those of phi, if it is piecewise linear-quadratic."""
        return full_pieces(self.function, self.image)


@dataclasses.dataclass(frozen=True)
class Structure:
    """A problem with its sums, multiples, shifts and compositions unfolded.

    A loss of Ax is the same term whether it was written in f or in h. All that is asked here
    follows from types and shapes.
    """

    problem: Problem

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:
        problem, like = self.problem, self.problem.like
        written: list[tuple[Place, Function, Operator]] = [
            ("f", problem.f, Identity()),
            ("g", problem.g, Identity()),
            *((number, *pair) for number, pair in enumerate(listed_terms(problem))),
        ]
        return tuple(
            Term(phi, L, K, place, Space.of(like))
            for place, function, K in written
            for phi, L in function.as_summands(K.image(like))
        )

    @property
    def unknowns(self) -> int:
        return tree.size(self.problem.like)

    @property
    def numbers(self) -> int:
        """How many numbers the terms hold."""
        return count_numbers([(term.function, term.operator) for term in self.terms])

    @property
    def is_real(self) -> bool:
        problem = self.problem
        return not dtypes.is_complex((problem, problem.like, problem.dual_like))

    @functools.cached_property
    def is_piecewise(self) -> bool:
        """Whether every term is smooth or piecewise linear-quadratic."""
        return all(term.function.is_smooth or term.pieces is not None for term in self.terms)

    @property
    def quadratics(self) -> list[Term]:
        """The entrywise quadratic terms: ridges and linear costs."""
        return [term for term in self.terms if term.is_entrywise and term.function.is_quadratic]

    @property
    def penalties(self) -> list[Term]:
        """The other entrywise terms."""
        return [term for term in self.terms if term.is_entrywise and not term.function.is_quadratic]

    @property
    def coupled(self) -> list[Term]:
        """The terms that are not entrywise."""
        return [term for term in self.terms if not term.is_entrywise]

    @property
    def has_ridge(self) -> bool:
        return any(term.is_ridge for term in self.terms)

    @property
    def is_tall(self) -> bool:
        """Whether a term has so many rows that passes over them cost more than all else."""
        rows = max((tree.size(term.image) for term in self.terms), default=0)
        return rows >= max(_MANY_ROWS, _ROWS_PER_UNKNOWN * self.unknowns)

    @property
    def is_local(self) -> bool:
        """Whether only first differences couple the entries: cheap steps then beat factorizing."""

        def is_local(term: Term) -> bool:
            if term.operator.matrix_kind == "differences":
                return True
            is_plain = term.function.is_separable or not term.function.is_smooth
            return term.acts_on_x and is_plain

        return all(map(is_local, self.terms))


def multiplier(problem: Problem, terms: Sequence[Term], slopes: Sequence[Vector]) -> Vector:
    """The user's u, from a subgradient of each term of the normal form."""
    zero = tree.zeros(problem.dual_like)
    parts = list(zero) if Blocks(problem).are_terms else [zero]
    for term, slope in zip(terms, slopes, strict=True):
        if isinstance(term.place, int):
            parts[term.place] = tree.add(parts[term.place], term.inner.adjoint(slope))
    return tree.conform(join_dual(problem, tuple(parts), zero), zero)
