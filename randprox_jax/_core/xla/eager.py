"""Compiler options for a program that is differentiated outside `jit`.

Its derivatives run as programs of their own, but JAX refuses to derive them from one with options.
So it is called through a primitive, whose rules make such programs again. A `jit` inlines it.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .calls import Types, jvp_of_call, transpose_of_call
from .programs import Program


class Tuned:
    """A function of arrays of these types, and the programs that have been derived from it."""

    def __init__(
        self, function: Callable[..., PyTree], types: Sequence[Any], options: Mapping[str, Any]
    ):
        program = Program.of(function, *types)
        evaluate = program.function

        def flat(*arrays: Array) -> list[Array]:
            return jax.tree.leaves(evaluate(*arrays))

        flat.__name__ = function.__name__
        self.flat, self.options, self.structure = flat, options, program.structure
        self.jaxpr, self.constants = program.jaxpr, program.arguments[: -len(types) or None]
        self.compiled = jax.jit(flat, compiler_options=dict(options) or None)
        self.derived: dict[Hashable, Tuned] = {}

    def __call__(self, *arrays: Array) -> PyTree:
        return self.structure.unflatten(_call.bind(*self.constants, *arrays, program=self))

    def derive(
        self, key: Hashable, function: Callable[..., PyTree], arrays: Sequence[Any], _: Types = ()
    ) -> Any:
        """function(*arrays), which the key tells from the others that derive from this program."""
        types = tuple(map(jax.typeof, arrays))
        if (key, types) not in self.derived:
            self.derived[key, types] = Tuned(function, types, self.options)
        return self.derived[key, types](*arrays)


def _jvp(primals: Any, tangents: Any, *, program: Tuned) -> Any:
    return jvp_of_call(program.derive, program.flat, _types(program=program)[0], primals, tangents)


def _transpose(cotangents: Any, *inputs: Any, program: Tuned) -> Any:
    return transpose_of_call(program.derive, program.flat, cotangents, inputs)


def _batch(arrays: Any, axes: Any, *, program: Tuned) -> Any:
    outputs = program.derive(("batched", *axes), jax.vmap(program.flat, tuple(axes)), arrays)
    return outputs, [0] * len(outputs)


def _types(*_: Any, program: Tuned) -> Any:
    return [own.aval for own in program.jaxpr.outvars], program.jaxpr.effects


_call = Primitive("call_with_options")
_call.multiple_results = True
_call.def_impl(lambda *arrays, program: program.compiled(*arrays))
_call.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(lambda *arrays, program: program.flat(*arrays)))
