"""Modules that plain JAX transformations accept, as callables and through their methods.

`jax.jit(function)` hashes the function and compares it with those it has seen. An Equinox module
does both by its fields, which fails for arrays. These go by identity instead.
"""

import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax


class Module(eqx.Module):
    """An Equinox module for which `jax.jit(module)` and `jax.jit(module.method)` work."""

    def __hash__(self) -> int:
        holds_arrays = any(map(eqx.is_array, jax.tree.leaves(self)))
        return object.__hash__(self) if holds_arrays else super().__hash__()

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            is_method = isinstance(value, types.MethodType) and value.__self__ is self
            return _bound(value.__func__, self) if is_method and name[0] != "_" else value


class _Method(eqx.Module):
    function: Callable[..., Any] = eqx.field(static=True)
    owner: Module

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(self.owner, *arguments, **options)

    def __hash__(self) -> int:
        return hash((self.function, id(self.owner)))

    def __eq__(self, other: object) -> bool:
        is_same_function = isinstance(other, _Method) and self.function is other.function
        return is_same_function and self.owner is getattr(other, "owner", None)

    def __getattribute__(self, name: str) -> Any:
        # `help` and `inspect.signature` then show the method itself.
        if name == "__wrapped__":
            return types.MethodType(self.function, self.owner)
        if name in ("__doc__", "__name__"):
            return getattr(self.function, name, None)
        return object.__getattribute__(self, name)


def _bound(function: Callable[..., Any], owner: Module) -> _Method:
    """A `_Method`, without Equinox's checks, which would cost more than most calls."""
    method = object.__new__(_Method)
    object.__setattr__(method, "function", function)
    object.__setattr__(method, "owner", owner)
    return method
