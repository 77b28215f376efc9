"""`vmap` that keeps the batch along the last axis throughout.

`jax.vmap` moves the batch to the front as soon as it meets an operand without one. The innermost
loops then run over a few entries of one member. With the batch last, they are long and vectorize.
Many seeds of a small step then take half the time on a CPU, with JAX 0.10 and 0.12.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core as jex
from jaxtyping import Array, PyTree

from ..devices import platform_of
from .programs import Program

_ENTRYWISE = {
    "add", "add_any", "and", "clamp", "div", "eq", "ge", "gt", "le", "lt", "max", "min", "mul",
    "ne", "or", "pow", "rem", "select_n", "sub", "xor",
}  # fmt: skip
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# Sums of up to this many terms are written out, so that they fuse with what they add up.
_MOST_TERMS = 16


class _Value(NamedTuple):
    array: Array
    is_batched: bool


def map_last(function: Callable[..., PyTree], size: int, *arguments: PyTree) -> PyTree:
    """`jax.vmap(function, -1, -1)(*arguments)`, for a function without effects."""
    if platform_of(arguments) != "cpu":
        return jax.vmap(lambda *own: function(*own), -1, -1, axis_size=size)(*arguments)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
    program, leaves = Program.of(lambda *own: function(*own), *one), jax.tree.leaves(arguments)
    shared = program.arguments[: len(program.arguments) - len(leaves)]
    inputs = [*(_Value(a, False) for a in shared), *(_Value(a, True) for a in leaves)]
    outputs = _evaluate(program.jaxpr, inputs, size)
    return program.structure.unflatten(_spread(value, size) for value in outputs)


def _spread(value: _Value, size: int, shape: tuple[int, ...] | None = None) -> Array:
    """The value with a last axis for the batch, broadcast to a shape before that."""
    array = value.array if value.is_batched else jnp.expand_dims(value.array, -1)
    return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), size))


def _evaluate(jaxpr: Any, inputs: Sequence[_Value], size: int) -> list[_Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> _Value:
        dtype = variable.aval.dtype
        if isinstance(variable, jex.Literal):
            return _Value(jnp.asarray(variable.val, dtype), False)
        return known[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(variable) for variable in equation.invars], size)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _call(closed: Any, inputs: Sequence[_Value], size: int) -> list[_Value]:
    constants = [_Value(jnp.asarray(constant), False) for constant in closed.consts]
    return _evaluate(closed.jaxpr, [*constants, *inputs], size)


def _apply(equation: Any, inputs: list[_Value], size: int) -> list[_Value]:
    primitive, parameters = equation.primitive, equation.params
    name, shapes = primitive.name, [variable.aval.shape for variable in equation.outvars]

    def bind(*arrays: Array) -> list[Array]:
        outputs = primitive.bind(*arrays, **primitive.get_bind_params(parameters))
        return outputs if primitive.multiple_results else [outputs]

    if not any(value.is_batched for value in inputs):
        return [_Value(array, False) for array in bind(*(value.array for value in inputs))]
    if name in _CALLS:
        return _call(parameters[_CALLS[name]], inputs, size)
    if name == "cond" and inputs[0].is_batched:
        branches = [_call(branch, inputs[1:], size) for branch in parameters["branches"]]
        return [
            _Value(lax.select_n(*(_spread(v, size, shape) for v in (inputs[0], *cases))), True)
            for shape, *cases in zip(shapes, *branches, strict=True)
        ]
    if name == "reduce_sum" and len(parameters["axes"]) == 1:
        terms = jnp.moveaxis(inputs[0].array, parameters["axes"][0], 0)
        if 0 < len(terms) <= _MOST_TERMS:
            return [_Value(reduce(lax.add, terms), True)]
    if name in _ENTRYWISE:
        inputs = [_Value(_spread(value, size, shapes[0]), True) for value in inputs]
    if name == "dot_general" and not inputs[1].is_batched:
        (left, right), batch = parameters["dimension_numbers"]
        if not batch[0] and len(left) == inputs[0].array.ndim - 1:
            # With the matrix first, the batch comes out last.
            parameters = {**parameters, "dimension_numbers": ((right, left), batch)}
            inputs = inputs[::-1]
    axes = tuple(-1 if value.is_batched else None for value in inputs)
    return [_Value(a, True) for a in jax.vmap(bind, axes, -1)(*(value.array for value in inputs))]
