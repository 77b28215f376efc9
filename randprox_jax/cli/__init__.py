"""The command `randprox-jax`."""

from ._main import main

__all__ = ["main"]
