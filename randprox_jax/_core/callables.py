"""Keeping a user's Python function in a pytree."""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import Partial
from jaxtyping import PyTree


def as_pytree_callable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as a pytree node, so that its holder can be an argument of plain `jax.jit`."""
    if not callable(function):
        raise TypeError(f"Expected a callable, got {type(function).__name__}")
    is_leaf = jax.tree_util.all_leaves([function])
    return Partial(function) if is_leaf else function


def with_open_closures(tree: PyTree, seen: frozenset[int] = frozenset()) -> PyTree:
    """The pytree, with the traced arrays that its Python functions close over as leaves."""

    def opened(node: Any) -> Any:
        if isinstance(node, functools.partial):
            parts = with_open_closures((node.func, node.args, node.keywords), seen)
            return Partial(_applied, *parts) if _is_traced(parts) else node
        if not isinstance(node, types.FunctionType) or id(node) in seen:
            return node
        cells, traced = (types.CellType(node.__defaults__), *(node.__closure__ or ())), {}
        for at, cell in enumerate(cells, -1):
            # A cell may be empty, or hold a dictionary whose keys JAX cannot sort.
            with contextlib.suppress(ValueError):
                if _is_traced(value := with_open_closures(cell.cell_contents, seen | {id(node)})):
                    traced[at] = value
        return _Closure(node, traced) if traced else node

    return jax.tree.map(opened, tree, is_leaf=lambda node: isinstance(node, functools.partial))


class _Closure(eqx.Module):
    """A function with other contents in some cells. Cell -1 is the defaults of its arguments."""

    function: Any = eqx.field(static=True)
    cells: dict[int, Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        old, new = self.function, self.cells
        cells = enumerate(old.__closure__ or ())
        closure = tuple(types.CellType(new[at]) if at in new else cell for at, cell in cells)
        defaults = new.get(-1, old.__defaults__)
        function = types.FunctionType(old.__code__, old.__globals__, None, defaults, closure)
        function.__kwdefaults__ = old.__kwdefaults__
        return function(*arguments, **options)


def _applied(function: Any, first: Any, keywords: Any, *arguments: Any, **options: Any) -> Any:
    return function(*first, *arguments, **keywords, **options)


def _is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
