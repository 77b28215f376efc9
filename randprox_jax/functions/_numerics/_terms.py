"""Many pytrees of one structure, stored as one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..._core.types import Index, Indices
from ..._core.xla.tables import take_rows


class Recipe(eqx.Module):
    """A term kept as the call that makes it, because a closure inside it may hide its row."""

    make: Partial
    row: PyTree[Array]


class Terms(eqx.Module):
    """`count` pytrees. Each leaf is in `varying`, stacked, or else in `shared`, stored once.

    The leaves are kept apart from the structure, so that nothing mistakes the stack for one term.
    """

    varying: tuple[Array | None, ...]
    shared: tuple[Any, ...]
    structure: Any = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, make: Partial, arrays: PyTree[Array], count: int) -> "Terms":
        """make(arrays[i]) for each i, in one trace."""

        def make_one(row: PyTree[Array]) -> tuple[tuple[Array | None, ...], "Terms"]:
            leaves, structure = jax.tree.flatten(_term_or_recipe(make, row))
            pairs = list(zip(leaves, _are_batched(leaves, row), strict=True))
            shared = tuple(None if varies else leaf for leaf, varies in pairs)
            varying = tuple(leaf if varies else None for leaf, varies in pairs)
            return varying, cls((), shared, structure, count)

        varying, rest = eqx.filter_vmap(make_one, out_axes=(0, None), axis_size=count)(arrays)
        return cls(varying, rest.shared, rest.structure, count)

    def assemble(self, varying: tuple[Array | None, ...]) -> PyTree:
        """The pytree that has these leaves in the places that vary."""
        pairs = zip(varying, self.shared, strict=True)
        term = self.structure.unflatten(shared if own is None else own for own, shared in pairs)
        return term.make(term.row) if isinstance(term, Recipe) else term

    def at(self, index: int | Index) -> PyTree:
        """One of the terms."""
        return self.assemble(jax.tree.map(lambda leaf: leaf[index], self.varying))

    def rows(self, indices: Indices) -> "Terms":
        """The terms at these indices."""
        return Terms(take_rows(self.varying, indices), self.shared, self.structure, len(indices))

    def map(self, method: Callable[..., PyTree], *arrays: PyTree[Array]) -> PyTree[Array]:
        """method(term i, row i of each array), stacked over i."""
        if self.count == 1:
            # Without vmap, a loop or a branch in the method stays a plain one.
            result = method(self.at(0), *jax.tree.map(lambda leaf: leaf[0], arrays))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

        def apply(varying: tuple[Array | None, ...], *rows: PyTree[Array]) -> PyTree:
            return method(self.assemble(varying), *rows)

        return jax.vmap(apply, axis_size=self.count)(self.varying, *arrays)

    def transform(self, method: Callable[..., PyTree]) -> "Terms":
        """method(term) for each term; what does not vary is still computed and stored once."""
        common = Terms((), self.shared, self.structure, self.count)
        return Terms.of(Partial(_transformed, Partial(method), common), self.varying, self.count)

    def ask(self, question: Callable[..., Any]) -> Any:
        """What every term answers to a question about types and shapes."""
        return eqx.filter_eval_shape(lambda terms: question(terms.at(0)), self)


def _transformed(method: Partial, common: Terms, varying: tuple[Array | None, ...]) -> PyTree:
    return method(common.assemble(varying))


def _term_or_recipe(make: Partial, row: PyTree[Array]) -> PyTree:
    term = make(row)
    nodes = jax.tree.leaves(term, is_leaf=lambda node: isinstance(node, Partial))
    if not any(map(callable, nodes)):
        return term
    # A Python function that is new at every call was defined inside `make`.
    structures = {jax.tree.structure(made) for made in (term, make(row))}
    return term if len(structures) == 1 else Recipe(make, row)


def _are_batched(leaves: list[Any], row: PyTree[Array]) -> list[bool]:
    """Which leaves depend on the row, which is the argument of the innermost `vmap`."""
    answers = [False] * len(leaves)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    if not jax.tree.leaves(row):
        return answers

    @jax.custom_batching.custom_vmap
    def probe(traced: dict[int, Array], row: PyTree[Array]) -> tuple[()]:
        return ()

    @probe.def_vmap
    def record(size: int, batched: Any, *arguments: Any) -> tuple[tuple[()], tuple[()]]:
        for i, is_batched in batched[0].items():
            answers[i] = is_batched
        return (), ()

    probe(traced, row)
    return answers
