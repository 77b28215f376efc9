"""The derivative of a primitive that calls a function, as more calls of that primitive."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from .programs import with_entries

Flat = Callable[..., list[Array]]
Types = Sequence[Any]
# (key, function, arrays, types of the first outputs) -> function(*arrays), through the primitive.
# The key tells the function from the others that derive from the same one.
Call = Callable[[Hashable, Callable[..., PyTree], Sequence[Any], Types], PyTree]


def jvp_of_call(call: Call, function: Flat, types: Types, primals: Any, tangents: Any) -> Any:
    """One call for the outputs, which have these types, and one that is linear in the tangents."""
    moving = tuple(at for at, own in enumerate(tangents) if not isinstance(own, ad.Zero))
    floats = [at for at, own in enumerate(types) if jnp.issubdtype(own.dtype, jnp.inexact)]

    def linearized(*primals: Array) -> Any:
        def moved(*own: Array) -> list[Array]:
            return function(*with_entries(primals, moving, own))

        return jax.linearize(moved, *(primals[at] for at in moving))

    outputs, push = call(("linearized", moving), linearized, primals, types)
    residuals, structure = jax.tree.flatten(push)

    def pushed(*flat: Array) -> list[Array]:
        slopes = jax.tree.unflatten(structure, flat[len(moving) :])(*flat[: len(moving)])
        return [slopes[at] for at in floats]

    arrays = [*(tangents[at] for at in moving), *residuals]
    slopes = call(("pushed", moving), pushed, arrays, [types[at] for at in floats])
    return outputs, with_entries([ad.Zero(own.to_tangent_aval()) for own in types], floats, slopes)


def transpose_of_call(
    call: Call,
    function: Flat,
    cotangents: Any,
    inputs: Any,
    inside: Callable[[Types], Types] = list,
) -> Any:
    """The cotangents of the linear inputs. `inside` gives their types as the function sees them."""
    linear = tuple(at for at, own in enumerate(inputs) if ad.is_undefined_primal(own))
    known = [at for at in range(len(inputs)) if at not in linear]
    given = tuple(at for at, own in enumerate(cotangents) if not isinstance(own, ad.Zero))
    wanted, nothing = [inputs[at].aval for at in linear], [None] * len(inputs)
    if not given:
        return nothing

    def pulled(*flat: Array) -> Any:
        def forward(*own: Array) -> list[Array]:
            fixed = with_entries(nothing, known, flat[len(given) :])
            outputs = function(*with_entries(fixed, linear, own))
            return [outputs[at] for at in given]

        return jax.linear_transpose(forward, *inside(wanted))(list(flat[: len(given)]))

    arrays = [*(cotangents[at] for at in given), *(inputs[at] for at in known)]
    return with_entries(nothing, linear, call(("pulled", linear, given), pulled, arrays, wanted))
