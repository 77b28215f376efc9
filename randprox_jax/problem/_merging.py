"""Many like terms h_i(K_i x) as one term, so that they are traced and compiled once.

Terms of one shape are stacked. Entrywise ones of dense matrices are joined, whatever their heights.
"""

import collections
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._core.checks import Requirement, is_valid
from .._core.shapes import Space
from .._core.types import Like, Vector
from .._core.xla.staging import staged
from ..functions import Entrywise, Function, SeparableSum, Stacked, Terms
from ..operators import Dense, Operator
from ._blocks import Blocks
from ._problem import Problem
from ._spaces import outline_of

# Fewer terms stay apart, since each then gets steps that suit it better.
_MANY = 8


class Joined(NamedTuple):
    """The numbers of terms whose rows follow each other, and how many rows each has."""

    numbers: tuple[int, ...]
    heights: tuple[int, ...]


Groups = tuple[tuple[int, ...] | Joined, ...]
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
    pairs = _pairs(problem)
    kinds = _by_kind({number: outline_of(pair) for number, pair in enumerate(pairs)})
    many = [kind for kind in kinds if len(kind) >= _MANY]
    few = [number for kind in kinds if len(kind) < _MANY for number in kind]
    is_vector = getattr(problem.like, "ndim", None) == 1 and len(few) >= _MANY
    free = [number for number in sorted(few) if is_vector and _can_join(*pairs[number])]
    joined = [
        Joined(kind, tuple(len(_matrix(pairs[number][1])) for number in kind))
        for kind in _by_kind({number: _without_shapes(pairs[number]) for number in free})
        if len(kind) > 1
    ]
    taken = {number for group in joined for number in group.numbers}
    alone = [(number,) for number in few if number not in taken]
    return (*many, *joined, *alone) if many or joined else None


def _by_kind(kinds: dict[int, Hashable]) -> list[tuple[int, ...]]:
    found: dict[Hashable, list[int]] = collections.defaultdict(list)
    for number, kind in kinds.items():
        found[kind].append(number)
    return [tuple(numbers) for numbers in found.values()]


def _can_join(h: Function, K: Operator) -> bool:
    has_numbers = all(map(eqx.is_inexact_array, jax.tree.leaves(h)))
    return isinstance(h, Entrywise) and has_numbers and type(K) is Dense


def _matrix(K: Operator) -> Array:
    assert isinstance(K, Dense)
    return K.matrix


def _without_shapes(value: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(value)
    return structure, tuple(leaf.dtype for leaf in leaves)


@staged
def merged(problem: Problem, u: Vector | None, groups: Groups) -> tuple[Problem, Vector | None]:
    """The equal problem with a term for each group, and a multiplier in its form."""
    pairs = _pairs(problem)

    def term(group: tuple[int, ...] | Joined) -> tuple[Function, Operator]:
        if isinstance(group, Joined):
            functions, operators = zip(*(pairs[number] for number in group.numbers), strict=True)
            return _join(functions, group), Dense(jnp.concatenate(list(map(_matrix, operators))))
        if len(group) == 1:
            return pairs[group[0]]
        h, K = map(_as_terms, zip(*(pairs[number] for number in group), strict=True))
        return Stacked(Partial(Terms.at, h), jnp.arange(h.count)), Pile(K, Space.of(problem.like))

    h, K = zip(*map(term, groups), strict=True)
    if u is not None:
        parts = problem.start(None, u)[1]
        u = tuple(_gathered(parts, group) for group in groups)
    return Problem(problem.f, problem.g, h, K, problem.like), u


@staged
def parted(parts: Any, groups: Groups) -> tuple[PyTree, ...]:
    """A multiplier or a dual step of the merged problem, in the form of the original one."""

    def cut(part: PyTree, rows: int | slice) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[rows] if leaf.ndim else leaf, part)

    by_number: dict[int, PyTree] = {}
    for group, part in zip(groups, parts, strict=True):
        if isinstance(group, Joined):
            ends = itertools.pairwise(itertools.accumulate(group.heights, initial=0))
            by_number |= {
                n: cut(part, slice(*own)) for n, own in zip(group.numbers, ends, strict=True)
            }
        else:
            by_number |= {
                n: part if len(group) == 1 else cut(part, row) for row, n in enumerate(group)
            }
    return tuple(by_number[number] for number in sorted(by_number))


def _pairs(problem: Problem) -> list[tuple[Function, Operator]]:
    assert isinstance(problem.h, SeparableSum)
    return list(zip(problem.h.functions, Blocks(problem).term_operators, strict=True))


def _gathered(parts: Any, group: tuple[int, ...] | Joined) -> PyTree:
    if isinstance(group, Joined):
        return _join([parts[number] for number in group.numbers], group)
    own = [parts[number] for number in group]
    return own[0] if len(own) == 1 else jax.tree.map(lambda *leaves: jnp.stack(leaves), *own)


def _join(trees: Any, group: Joined) -> PyTree:
    def join(*leaves: Array) -> Array:
        return jnp.concatenate(list(map(jnp.broadcast_to, leaves, zip(group.heights))))

    return jax.tree.map(join, *trees)


def _as_terms(modules: tuple[PyTree, ...]) -> Terms:
    first, structure = jax.tree.flatten(modules[0])
    columns = zip(*map(jax.tree.leaves, modules), strict=True)
    varying = tuple(jnp.stack(column) if eqx.is_array(column[0]) else None for column in columns)
    shared = tuple(None if eqx.is_array(leaf) else leaf for leaf in first)
    return Terms(varying, shared, structure, len(modules))
