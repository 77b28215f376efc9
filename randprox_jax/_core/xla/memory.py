"""Placing large data where drawing its rows is fast, and making room for compiled programs."""

import contextlib
import gc
import math
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..devices import platform_of

# From this many bytes on, NumPy asks the system for huge pages. XLA's allocator never does.
_HUGE = 1 << 22
# The CPU backend adopts a buffer without copying it if it is aligned like this.
_ALIGNMENT = 64
_HELPERS = "jax.", "randprox_jax._core.sizes", "randprox_jax._core.tree", "randprox_jax.functions."
_LOOPS = "jax._src.lax.control_flow"


def is_large_host_array(value: object) -> bool:
    """Whether `in_huge_pages` applies."""
    is_large = isinstance(value, np.ndarray) and value.dtype.kind in "fc" and value.nbytes >= _HUGE
    return is_large and platform_of(()) == "cpu"


def adoptable(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that `device_put` does not copy on a CPU."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def in_huge_pages(array: np.ndarray) -> Array:
    """A JAX copy of the array in NumPy's memory, where a random row costs no page walk."""
    copy = adoptable(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    copy[...] = array
    return jax.device_put(copy)


def make_room_for_programs() -> None:
    """Drop JAX's compiled programs once half of the memory mappings that Linux allows are taken.

    Each CPU program holds up to a thousand, and XLA crashes the process at the limit.
    """
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > limit // 2:
            jax.clear_caches()


def forget_traces_of_helpers() -> None:
    """Drop what JAX remembers of its NumPy functions and our own helpers, and nothing of a user's.

    It keeps a trace of each for every shape that it has seen, without a bound. So it does of the
    functions from which it builds loops, such as the condition of `fori_loop`.
    """
    jitted: Any = type(jax.jit(abs))
    for own in gc.get_objects():
        if type(own) is jitted and str(getattr(own, "__module__", "")).startswith(_HELPERS):
            own.clear_cache()
        elif type(own) is FunctionType and str(own.__module__).startswith(_LOOPS):
            jitted.clear_cache(jax.jit(own))
