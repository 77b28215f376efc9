"""Checks on arguments that `check` and `sweep` share."""

from typing import Any

from jaxtyping import PRNGKeyArray

from .._core.checks import as_optional_key


def require_key(key: Any) -> PRNGKeyArray:
    """One key, in the typed form."""
    if (checked := as_optional_key(key)) is None:
        raise TypeError("key must be a `jax.random.key(seed)`, got None")
    return checked
