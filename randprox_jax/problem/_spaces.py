"""Working out where x and Kx live, and checking that all terms agree."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core import dtypes, tree
from .._core.shapes import Space, describe, same_shapes
from .._core.types import Like, Vector
from ..functions import Function, SeparableSum
from ..operators import Operator, Spectrum, Stack

Terms: TypeAlias = tuple[Function, Function, Function, Operator]


class RealDomain(Operator):
    """A complex operator restricted to real x, whose adjoint is the real part of K'."""

    operator: Operator

    def __call__(self, x: Vector) -> Vector:
        return self.operator(x)

    def adjoint(self, u: Vector) -> Vector:
        return jax.tree.map(jnp.real, self.operator.adjoint(u))

    def domain(self, output: Like | None = None) -> Like | None:
        return self.operator.domain(output)

    def spectrum(self) -> Spectrum:
        whole = self.operator.spectrum()
        return Spectrum(whole.largest, whole.smallest_input)


def suggested_shapes(f: Function, g: Function, h: Function, K: Operator) -> dict[str, Like]:
    """The shape of x according to each term that has a view."""
    output = h.domain()
    shapes = {"K": K.domain(), "f": f.domain(), "g": g.domain()}
    if output is not None:
        shapes["h"] = K.domain(output)
    return {name: like for name, like in shapes.items() if like is not None}


def find_spaces(
    terms: Terms, shapes: dict[str, Like], dtype: np.dtype, follows_data: bool
) -> tuple[Space, Space, bool]:
    """The spaces of x and of u, and whether K' must be made real."""
    # Numbers may broadcast against x, so the largest suggestion is the one that can fit all.
    like = max(shapes.values(), key=tree.size)
    entry_types = [dtypes.complex_dtype(dtype) if dtypes.is_complex(shapes) else dtype]
    if follows_data and dtypes.is_complex(terms):
        # Complex data make x complex, unless an operator takes only real x.
        entry_types.insert(0, dtypes.complex_dtype(dtype))
    structure, outline = outline_of(terms)
    for entry_type in entry_types:
        x = Space.of(_with_entry_type(like, entry_type))
        try:
            return x, *_checked_dual_space(structure, outline, x)
        except _MisfitError as error:
            misfit = error
    if len({describe(like) for like in shapes.values()}) == 1 < len(shapes):
        raise ValueError(str(misfit)) from misfit.__cause__
    views = ", ".join(f"{name} suggests {describe(like)}" for name, like in shapes.items())
    raise ValueError(f"{misfit} For the shape of x, {views}.") from misfit.__cause__


def outline_of(value: Any) -> tuple[Any, tuple[Any, ...]]:
    """The structure and the leaves of a pytree, with shapes and dtypes in place of its arrays."""
    leaves, structure = jax.tree.flatten(value)
    described = (jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves)
    return structure, tuple(described)


def by_types(question: Callable[..., bool], value: Any) -> bool:
    """question(value), if types and shapes decide it. It is remembered, and runs nothing."""
    return _answer(question, *outline_of(value))


@functools.lru_cache(maxsize=64)
def _answer(question: Any, structure: Any, outline: tuple[Any, ...]) -> bool:
    return eqx.filter_eval_shape(question, structure.unflatten(outline))


def _with_entry_type(like: Like, dtype: np.dtype) -> Like:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), like)


class _MisfitError(ValueError):
    """A term cannot be evaluated on the shape it is given."""


@functools.lru_cache(maxsize=64)
def _checked_dual_space(structure: Any, outline: tuple[Any, ...], x: Space) -> tuple[Space, bool]:
    u, adjoint = eqx.filter_eval_shape(_try_terms, structure.unflatten(outline), x.like)
    u = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), u)
    return Space.of(u), dtypes.is_complex(adjoint) and not dtypes.is_complex(x.like)


def _try_terms(terms: Terms, x: Vector) -> tuple[Vector, Vector]:
    f, g, h, K = terms
    with _blamed_on("f", "x", x):
        if jnp.shape(value := f(x)) != ():
            raise ValueError(f"its value must be a scalar, got shape {describe(value)}")
    with _blamed_on("g", "x", x):
        _require_same_shape("prox", g.prox(x), x)
    if not (isinstance(K, Stack) and isinstance(h, SeparableSum) and _lists_terms(h, K)):
        return _try_term(h, K, x)
    # Like terms are tried once, however many there are.
    pairs = list(zip(h.functions, K.operators, strict=True))
    kinds = list(map(outline_of, pairs))
    tried = {
        kind: _try_term(*pair, x) for kind, pair in dict(zip(kinds, pairs, strict=True)).items()
    }
    adjoint = functools.reduce(tree.add, (own for _, own in tried.values()))
    return tuple(tried[kind][0] for kind in kinds), adjoint


def _lists_terms(h: SeparableSum, K: Stack) -> bool:
    is_flat = isinstance(h.functions, tuple) and all(isinstance(f, Function) for f in h.functions)
    return is_flat and len(h.functions) == len(K.operators)


def _try_term(h: Function, K: Operator, x: Vector) -> tuple[Vector, Vector]:
    with _blamed_on("K", "x", x):
        u = K(x)
        _require_same_shape("adjoint", K.adjoint(u), x)
    with _blamed_on("h", "Kx", u):
        _require_same_shape("prox", z := h.prox(u), u)
        # Complex numbers in h make u complex, even where Kx is real.
        u = tree.add(u, z)
    return u, K.adjoint(u)


def _require_same_shape(name: str, result: Vector, point: Vector) -> None:
    if not same_shapes(result, point):
        raise ValueError(f"its {name} returns shape {describe(result)}")


@contextlib.contextmanager
def _blamed_on(term: str, name: str, point: Vector) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        cause = str(error).rstrip(".")
        message = f"{term} does not fit {name} of shape {describe(point)}: {cause}."
        raise _MisfitError(message) from error
