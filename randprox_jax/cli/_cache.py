"""Keeping compiled programs between runs."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from ._messages import PROGRAM


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn on JAX's persistent cache, unless JAX's own variables have settled it."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError, RuntimeError):
            folder = _user_cache() / PROGRAM
            # Whoever can write to this folder can run code as the user.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with warnings.catch_warnings():
        # A cache that is full, damaged or read-only costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
