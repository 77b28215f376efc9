"""Compiler options for a program that is differentiated outside `jit`.

Its derivatives run as programs of their own, but JAX refuses to derive them from one with options.
So it is called through a primitive, whose rules make such programs again. A `jit` inlines it.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .programs import Program, with_entries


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

    def derive(self, key: Hashable, function: Callable[..., PyTree], arrays: Sequence[Any]) -> Any:
        """function(*arrays), which the key tells from the others that derive from this program."""
        types = tuple(map(jax.typeof, arrays))
        if (key, types) not in self.derived:
            self.derived[key, types] = Tuned(function, types, self.options)
        return self.derived[key, types](*arrays)


def _jvp(primals: Any, tangents: Any, *, program: Tuned) -> Any:
    types = [own.aval for own in program.jaxpr.outvars]
    moving = tuple(at for at, own in enumerate(tangents) if not isinstance(own, ad.Zero))
    floats = [at for at, own in enumerate(types) if jnp.issubdtype(own.dtype, jnp.inexact)]

    def linearized(*primals: Array) -> Any:
        def moved(*own: Array) -> list[Array]:
            return program.flat(*with_entries(primals, moving, own))

        return jax.linearize(moved, *(primals[at] for at in moving))

    outputs, push = program.derive(("linearized", moving), linearized, primals)
    residuals, structure = jax.tree.flatten(push)

    def pushed(*flat: Array) -> list[Array]:
        slopes = jax.tree.unflatten(structure, flat[len(moving) :])(*flat[: len(moving)])
        return [slopes[at] for at in floats]

    arrays = [*(tangents[at] for at in moving), *residuals]
    slopes = program.derive(("pushed", moving), pushed, arrays)
    return outputs, with_entries([ad.Zero(own.to_tangent_aval()) for own in types], floats, slopes)


def _transpose(cotangents: Any, *inputs: Any, program: Tuned) -> Any:
    linear = tuple(at for at, own in enumerate(inputs) if ad.is_undefined_primal(own))
    known = [at for at in range(len(inputs)) if at not in linear]
    given = tuple(at for at, own in enumerate(cotangents) if not isinstance(own, ad.Zero))
    wanted, nothing = [inputs[at].aval for at in linear], [None] * len(inputs)
    if not given:
        return nothing

    def pulled(*flat: Array) -> Any:
        def forward(*own: Array) -> list[Array]:
            fixed = with_entries(nothing, known, flat[len(given) :])
            outputs = program.flat(*with_entries(fixed, linear, own))
            return [outputs[at] for at in given]

        return jax.linear_transpose(forward, *wanted)(list(flat[: len(given)]))

    arrays = [*(cotangents[at] for at in given), *(inputs[at] for at in known)]
    return with_entries(nothing, linear, program.derive(("pulled", linear, given), pulled, arrays))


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
