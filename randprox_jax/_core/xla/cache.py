"""`jit` for any pytrees, which keeps only the programs that are in use.

JAX keeps a program for as long as its function lives. So each gets a function of its own here.
"""

import collections
import dataclasses
import itertools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .eager import Tuned
from .memory import forget_traces_of_helpers, make_room_for_programs

Options = Mapping[str, Any]

# A function keeps this many programs, and one more whenever it misses one of the last it dropped.
_KEPT, _REMEMBERED = 32, 1024
_DROPS_PER_SWEEP, _drops = 128, itertools.count(1)
ARRAYS = jax.Array, np.ndarray, np.generic


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Frame:
    """A pytree without its arrays, which are None among the leaves."""

    structure: Any
    leaves: tuple[Any, ...]

    def filled(self, arrays: Sequence[Array]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if own is None else own for own in self.leaves])


def taken_apart(value: PyTree) -> tuple[Frame, list[Array]]:
    """The frame of a pytree, and its arrays."""
    leaves, structure = jax.tree.flatten(value)
    others = tuple([None if isinstance(leaf, ARRAYS) else leaf for leaf in leaves])
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return Frame(structure, others), arrays


class Programs:
    """The programs of function(*arguments, **keywords), where all but arrays is static."""

    def __init__(self, function: Callable[..., PyTree]):
        self.function, self.room, self.lock = function, _KEPT, threading.Lock()
        self.kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self.dropped: collections.deque[int] = collections.deque(maxlen=_REMEMBERED)

    def run(
        self, frame: Frame, arrays: list[Array], options: Callable[[], Options] | None = None
    ) -> PyTree:
        """The call on a pair (arguments, keywords). Only an outermost one takes options."""

        def make() -> Any:
            chosen = {}
            if options is not None:
                make_room_for_programs()
                chosen = dict(options())
            return jax.jit(self._on_arrays(frame), compiler_options=chosen or None)

        shapes = [(own.shape, own.dtype) for own in arrays]
        result, outputs = self._find((frame, options is None, *shapes), make)(*arrays)
        # An error while it runs is then raised here.
        if outputs and not isinstance(outputs[0], jax.core.Tracer):
            jax.block_until_ready(outputs[0])
        return result.filled(outputs)

    def run_under_grad(self, frame: Frame, arrays: list[Array], options: Options) -> PyTree:
        """The same with options under an eager `grad`, if no traced array hides in the frame."""
        types = tuple(map(jax.typeof, arrays))
        setting = jax.dtypes.canonicalize_dtype(int), jax.default_matmul_precision.value
        key = frame, types, setting, *options.items()
        tuned = self._find(key, lambda: Tuned(self._on_arrays(frame), types, options))
        result, outputs = tuned(*arrays)
        return result.filled(outputs)

    def _on_arrays(self, frame: Frame) -> Callable[..., tuple[Frame, list[Array]]]:
        def call(*arrays: Array) -> tuple[Frame, list[Array]]:
            arguments, keywords = frame.filled(arrays)
            return taken_apart(self.function(*arguments, **keywords))

        call.__name__ = call.__qualname__ = getattr(self.function, "__name__", "call")
        return call

    def _find(self, key: Hashable, make: Callable[[], Any]) -> Any:
        found = _Key(key)
        with self.lock:
            if (program := self.kept.get(found)) is not None:
                # The stored key is found by identity, without comparing frames again.
                self.kept.move_to_end(program[0])
                return program[1]
        program = make()
        with self.lock:
            self.room += hash(found) in self.dropped
            self.kept[found] = found, program
            while len(self.kept) > self.room:
                self.dropped.append(hash(self.kept.popitem(last=False)[0]))
                if next(_drops) % _DROPS_PER_SWEEP == 0:
                    forget_traces_of_helpers()
        return program


class _Key:
    """A key that is hashed once."""

    def __init__(self, parts: Hashable):
        self.parts, self.number = parts, hash(parts)

    def __hash__(self) -> int:
        return self.number

    def __eq__(self, other: Any) -> bool:
        return bool(self.parts == other.parts)
