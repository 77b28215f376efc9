"""Many pytrees of one structure, stored as one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.tables import take_rows
from .._core.types import Index, Indices


class Terms(eqx.Module):
    """`count` pytrees. Each leaf is in `varying`, stacked, or else in `shared`, stored once.

    The leaves are kept apart from the structure, so that nothing mistakes the stack for one term.
    """

    varying: tuple[Array | None, ...]
    shared: tuple[Any, ...]
    structure: Any = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, make: Callable[..., PyTree], arrays: PyTree[Array], count: int) -> "Terms":
        """make(arrays[i]) for each i, in one trace."""
        found: dict[str, Any] = {}

        def make_one(row: PyTree[Array]) -> tuple[Array | None, ...]:
            leaves, found["structure"] = jax.tree.flatten(make(row))
            pairs = list(zip(leaves, _are_batched(leaves, row), strict=True))
            found["shared"] = tuple(None if varies else leaf for leaf, varies in pairs)
            return tuple(leaf if varies else None for leaf, varies in pairs)

        varying = jax.vmap(make_one, axis_size=count)(arrays)
        return cls(varying, found["shared"], found["structure"], count)

    def assemble(self, varying: tuple[Array | None, ...]) -> PyTree:
        """The pytree that has these leaves in the places that vary."""
        pairs = zip(varying, self.shared, strict=True)
        return self.structure.unflatten(shared if own is None else own for own, shared in pairs)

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
        return Terms.of(lambda varying: method(self.assemble(varying)), self.varying, self.count)

    def ask(self, question: Callable[..., Any]) -> Any:
        """What every term answers to a question about types and shapes."""
        return eqx.filter_eval_shape(lambda terms: question(terms.at(0)), self)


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
