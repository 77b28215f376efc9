"""The problem as a sum of terms h_k(K_k x), each used through its prox."""

from typing import NamedTuple

from ..._core.types import Indices, Vector
from ...functions import Function, SeparableSum
from ...operators import Identity, Operator
from ...problem import Blocks, Problem


class Term(NamedTuple):
    """function(operator(x)). It is one block, or else one for each of its `rows`."""

    function: Function
    operator: Operator
    rows: int | None = None


def functions_of_x(problem: Problem) -> tuple[Function, ...]:
    """f + g as one function where that has a prox, and otherwise g and f apart."""
    f, g = problem.f, problem.g
    if not problem.has("f"):
        return (g,)
    if not f.has_prox:
        raise ValueError(
            f"ActivatedDouglasRachford takes no gradient step, so f must have a prox, and this "
            f"{type(f).__name__} has none. Pass a loss of Ax as a term of h with K = A, or use "
            "SDM or RandProx."
        )
    joint = f + g if problem.has("g") else f
    return (joint.factorized(),) if joint.has_prox else (g, f.factorized())


def terms_of_h(problem: Problem, by_rows: bool) -> list[Term]:
    """The terms of h(Kx); none if h is absent."""
    blocks, h = Blocks(problem), problem.h
    if not problem.has("h"):
        return []
    if blocks.are_terms:
        assert isinstance(h, SeparableSum)
        return list(map(Term, h.functions, blocks.term_operators))
    return [Term(h, problem.K, blocks.count if by_rows and blocks.are_rows else None)]


def all_terms(problem: Problem, functions: tuple[Function, ...], by_rows: bool) -> list[Term]:
    """The functions of x itself, then the terms of h."""
    return [Term(function, Identity()) for function in functions] + terms_of_h(problem, by_rows)


def some_rows(problem: Problem, indices: Indices) -> Term:
    """These rows of h(Kx)."""
    rows = problem.h.rows(indices, problem.dual_like)
    return Term(rows, Blocks(problem).row_operator(indices))


def split(problem: Problem, u: Vector) -> tuple[Vector, ...]:
    """The part of u that belongs to each term of h."""
    if not problem.has("h"):
        return ()
    return u if Blocks(problem).are_terms else (u,)


def join(problem: Problem, parts: tuple[Vector, ...]) -> Vector:
    """The inverse of `split`."""
    if not problem.has("h"):
        return problem.start()[1]
    return parts if Blocks(problem).are_terms else parts[0]
