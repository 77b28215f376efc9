"""Conditions on numbers, stated once: a concrete violation raises, a traced one gives a flag."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from . import tree
from .concrete import staying_concrete
from .devices import holds_everywhere, on_host
from .modules import Module
from .types import Flag

# Up to this size a concrete array is checked by NumPy, which needs no compilation.
_HOST_SIZE = 1 << 20


class Requirement(Module):
    """`holds` must be true in every entry. Each `{}` of the message shows one of the values."""

    holds: Any
    message: str = eqx.field(static=True)
    values: tuple[Any, ...]

    def __init__(self, holds: ArrayLike, message: str, *values: ArrayLike):
        self.holds, self.message, self.values = holds, message, values

    def enforce(self) -> None:
        """Raise if the requirement is known to fail, quoting the first entry at fault."""
        if isinstance(self.holds, np.ndarray | np.generic) and self.holds.all():
            return
        if not is_concrete(self.holds) or holds_everywhere(self.holds):
            return
        holds = on_host(self.holds)
        place = np.unravel_index(np.argmin(holds), holds.shape)

        def quote(value: Any) -> str:
            with staying_concrete():
                value = jax.lax.stop_gradient(value)
            if not is_concrete(value):
                return "a traced value"
            value = on_host(value)
            value = value.reshape(
                value.shape + (1,) * (holds.ndim - value.ndim) * (value.size == 1)
            )
            return f"{np.broadcast_to(value, holds.shape)[place]:.7g}"

        at = f" (at index {', '.join(map(str, place))})" if holds.size > 1 else ""
        raise ValueError(self.message.format(*map(quote, self.values)) + at)


class Checked(Module):
    """A module whose numbers must meet requirements."""

    def requirements(self) -> Iterable[Requirement]:
        """The conditions on this module's own fields.

        Concrete fields arrive as NumPy arrays: plain operators then check them without compiling.
        """
        return ()

    def __check_init__(self) -> None:
        enforce(self)


def is_concrete(value: PyTree) -> bool:
    """Whether the numbers are known now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def enforce(module: Checked) -> None:
    """Raise if one of the module's own requirements is known to fail."""
    if type(module).requirements is Checked.requirements:
        return
    with staying_concrete():
        for requirement in jax.tree.map(_to_host, module).requirements():
            requirement.enforce()


def _to_host(leaf: Any) -> Any:
    small = (
        isinstance(leaf, jax.Array)
        and not isinstance(leaf, jax.core.Tracer)
        and leaf.size <= _HOST_SIZE
    )
    if small and leaf.is_fully_addressable and jnp.issubdtype(leaf.dtype, jnp.number):
        return np.asarray(leaf)
    return leaf


def all_requirements(value: PyTree) -> Iterator[Requirement]:
    """The requirements of every module inside a pytree, but for those in `derived` fields."""
    for node in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(node, Checked):
            yield from node.requirements()
            own = (f.name for f in dataclasses.fields(node) if not f.metadata.get("derived"))
            yield from all_requirements([getattr(node, name) for name in own])


def derived() -> Any:
    """A field that is made from the other fields, and so is valid if they are."""
    return eqx.field(metadata={"derived": True})


def is_valid(value: PyTree) -> Flag:
    """Whether every requirement inside a pytree holds."""
    return tree.every(jnp.asarray, [requirement.holds for requirement in all_requirements(value)])


def holds_now(value: PyTree) -> bool:
    """`is_valid` for concrete numbers, with nothing to compile."""
    requirements = all_requirements(jax.tree.map(_to_host, value))
    return all(np.all(requirement.holds) for requirement in requirements)


def nonnegative(name: str, value: PyTree) -> Iterator[Requirement]:
    """0 <= value < inf in every entry."""
    for leaf in _real_leaves(name, value):
        message = f"{name} must be finite and at least 0, got {{}}"
        yield Requirement((leaf >= 0) & (leaf < np.inf), message, leaf)


def positive(name: str, value: PyTree) -> Iterator[Requirement]:
    """0 < value < inf in every entry."""
    for leaf in _real_leaves(name, value):
        message = f"{name} must be finite and above 0, got {{}}"
        yield Requirement((leaf > 0) & (leaf < np.inf), message, leaf)


def probability(name: str, value: PyTree) -> Iterator[Requirement]:
    """0 < value <= 1 in every entry."""
    for leaf in _real_leaves(name, value):
        yield Requirement((leaf > 0) & (leaf <= 1), f"{name} must lie in (0, 1], got {{}}", leaf)


def _real_leaves(name: str, value: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(value)
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError(f"{name} must be real, got a complex number")
    return leaves


def require_scalar(name: str, value: Any) -> None:
    """Raise unless the value is one number."""
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        came = f"shape {jnp.shape(value)}" if eqx.is_array(value) else type(value).__name__
        raise ValueError(f"{name} must be a scalar, got {came}")


def require_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number that shapes the program, and so must be known now."""
    wanted = f"{name} must be a Python integer of at least {least}"
    if not is_concrete(value):
        raise ValueError(
            f"{wanted}, got a traced value. It shapes the program, so `jit`, `vmap` and a sweep "
            "cannot vary it: loop over it in Python."
        )
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{wanted}, got {value!r}")
    return int(value)


def as_optional_key(key: Any) -> PRNGKeyArray | None:
    """One key in the typed form, or None."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    is_key = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if key is not None and not (is_key and key.shape == ()):
        came = f"an array of shape {key.shape}" if eqx.is_array(key) else repr(key)
        raise TypeError(f"key must be one `jax.random.key(seed)`, got {came}. Use `vmap` for many.")
    return key


def shown(value: Any) -> str:
    """A refused value for an error message, with the remedy if it is a class."""
    if isinstance(value, type):
        return f"the class {value.__name__}. Call it: {value.__name__}(...)"
    return f"{value!r:.60}"
