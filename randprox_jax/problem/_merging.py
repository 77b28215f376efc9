"""Many like terms h_i(K_i x) as one stacked term, so that they are traced and compiled once."""

import collections
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._core.checks import Requirement, is_valid
from .._core.shapes import Space
from .._core.types import Like, Vector
from .._core.xla.staging import staged
from ..functions import Function, SeparableSum, Stacked, Terms
from ..operators import Operator
from ._blocks import Blocks
from ._problem import Problem
from ._spaces import outline_of

# Fewer terms stay apart, since each then gets steps that suit it better.
_MANY = 8

Groups = tuple[tuple[int, ...], ...]
"""For each term of the merged problem, the numbers of the terms that it stands for."""


class Pile(Operator):
    """x -> K_i x, stacked along a new leading axis."""

    terms: Terms
    space: Space = eqx.field(static=True)

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement(self.terms.map(is_valid), "An operator in K holds a bad number")

    def __call__(self, x: Vector) -> Vector:
        return self.terms.map(lambda K: K(x))

    def adjoint(self, u: Vector) -> Vector:
        parts = self.terms.map(lambda K, own: K.adjoint(own), u)
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), parts)

    def domain(self, output: Like | None = None) -> Like:
        return self.space.like


def like_terms(problem: Problem) -> Groups | None:
    """The terms of h by their types and shapes, and those of K; None if no kind has many."""
    if not Blocks(problem).are_terms or Blocks(problem).count < _MANY:
        return None
    kinds: dict[Hashable, list[int]] = collections.defaultdict(list)
    for number, pair in enumerate(_pairs(problem)):
        kinds[outline_of(pair)].append(number)
    many = [tuple(kind) for kind in kinds.values() if len(kind) >= _MANY]
    few = [(number,) for kind in kinds.values() if len(kind) < _MANY for number in kind]
    return (*many, *few) if many else None


@staged
def merged(problem: Problem, u: Vector | None, groups: Groups) -> tuple[Problem, Vector | None]:
    """The equal problem with a term for each group, and a multiplier in its form."""
    pairs = _pairs(problem)

    def term(group: tuple[int, ...]) -> tuple[Function, Operator]:
        if len(group) == 1:
            return pairs[group[0]]
        h, K = map(_as_terms, zip(*(pairs[number] for number in group), strict=True))
        return Stacked(Partial(Terms.at, h), jnp.arange(h.count)), Pile(K, Space.of(problem.like))

    h, K = zip(*map(term, groups), strict=True)
    if u is not None:
        u = problem.start(None, u)[1]
        u = tuple(u[g[0]] if len(g) == 1 else _stack([u[i] for i in g]) for g in groups)
    return Problem(problem.f, problem.g, h, K, problem.like), u


@staged
def parted(parts: Any, groups: Groups) -> tuple[PyTree, ...]:
    """A multiplier or a dual step of the merged problem, in the form of the original one."""

    def own(part: PyTree, row: int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[row] if leaf.ndim else leaf, part)

    by_number = {
        number: part if len(group) == 1 else own(part, row)
        for group, part in zip(groups, parts, strict=True)
        for row, number in enumerate(group)
    }
    return tuple(by_number[number] for number in sorted(by_number))


def _pairs(problem: Problem) -> list[tuple[Function, Operator]]:
    assert isinstance(problem.h, SeparableSum)
    return list(zip(problem.h.functions, Blocks(problem).term_operators, strict=True))


def _stack(trees: Any) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _as_terms(modules: tuple[PyTree, ...]) -> Terms:
    first, structure = jax.tree.flatten(modules[0])
    columns = zip(*map(jax.tree.leaves, modules), strict=True)
    varying = tuple(jnp.stack(column) if eqx.is_array(column[0]) else None for column in columns)
    shared = tuple(None if eqx.is_array(leaf) else leaf for leaf in first)
    return Terms(varying, shared, structure, len(modules))
