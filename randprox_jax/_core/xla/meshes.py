"""Running code that knows of no mesh on a batch that is split over one.

Under `shard_map` the type of an array says over which devices it varies, and on explicit axes how
it is split. Every carry of a loop would have to start with the type that it ends with, in Equinox
and Lineax too. So the code is traced on plain types, and called through one primitive that states
the types outside. Its rules trace the derivative and the batch on plain types again.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..callables import with_open_closures
from .calls import Flat, Types, jvp_of_call, transpose_of_call
from .programs import Program

Traced = TypeVar("Traced", bound=Callable[..., Any])


def unaware_of_batch_mesh(function: Traced) -> Traced:
    """The function, which sees a mesh only if a single problem is split over it."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        opened = arguments, options
        if jax.device_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
            opened = with_open_closures(opened)
        if not any(map(_is_in_split_batch, jax.tree.leaves(opened))):
            return function(*arguments, **options)
        arrays, rest = eqx.partition(opened, lambda leaf: isinstance(leaf, jax.Array))
        leaves, structure = jax.tree.flatten(arrays)
        others = []

        def on_leaves(*leaves: Array) -> PyTree:
            arguments, options = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            outputs, other = eqx.partition(function(*arguments, **options), eqx.is_array)
            others.append(other)
            return outputs

        return eqx.combine(_called(on_leaves, leaves), others.pop())

    return cast(Traced, call)


def _is_in_split_batch(leaf: Any) -> bool:
    if not isinstance(leaf, jax.core.Tracer):
        return False
    mesh = jax.typeof(leaf).sharding.mesh
    if _varying(leaf) or mesh.explicit_axes:
        return True
    # An automatic axis does not say what it splits. It is taken to be the batch if there is one.
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes) and _is_batched(leaf)


def _is_batched(leaf: Array) -> bool:
    seen = []
    probe = jax.custom_batching.custom_vmap(lambda same: same)

    @probe.def_vmap
    def note(size: int, batched: Any, same: Array) -> tuple[Array, Any]:
        seen.append(batched[0])
        return same, batched[0]

    probe(lax.stop_gradient(leaf))
    return any(seen)


def _varying(array: Any) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def _plain_setting() -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def _plain(types: Types) -> list[Any]:
    return [jax.core.ShapedArray(own.shape, own.dtype, own.weak_type) for own in types]


def _called(function: Callable[..., PyTree], arrays: Sequence[Array], first: Types = ()) -> PyTree:
    """function(*arrays). The first outputs have these types, and the others are not split."""
    with _plain_setting():
        program = Program.of(function, *_plain([jax.typeof(own) for own in arrays]))
    arrays = [*program.arguments[: len(program.arguments) - len(arrays)], *arrays]
    # Casting what the devices share is what sums its gradient over them.
    axes = frozenset().union(*map(_varying, arrays))
    arrays = [lax.pcast(own, tuple(axes - _varying(own)), to="varying") for own in arrays]
    model = max(map(jax.typeof, arrays), key=lambda own: not own.sharding.mesh.empty)
    others = [own.aval for own in program.jaxpr.outvars[len(first) :]]
    evaluate = program.function
    outputs = _call.bind(
        *arrays,
        function=lambda *flat: jax.tree.leaves(evaluate(*flat)),
        types=(*first, *(_like(model, own, own.shape, ()) for own in others)),
        side_effects=frozenset(program.jaxpr.effects),
    )
    return program.structure.unflatten(outputs)


def _like(model: Any, entries: Any, shape: tuple[int, ...], split: tuple[Any, ...]) -> Any:
    """The type of these entries in this shape, on the model's mesh."""
    spec = PartitionSpec(*split, *(None,) * (len(shape) - len(split)))
    sharding = NamedSharding(model.sharding.mesh, spec)
    return model.update(
        shape=shape, dtype=entries.dtype, weak_type=entries.weak_type, sharding=sharding
    )


def _derived(_: Hashable, function: Callable[..., PyTree], arrays: Any, first: Types) -> PyTree:
    return _called(function, arrays, first)


def _jvp(primals: Any, tangents: Any, *, function: Flat, types: Types, **_: Any) -> Any:
    return jvp_of_call(_derived, function, types, primals, tangents)


def _transpose(cotangents: Any, *inputs: Any, function: Flat, **_: Any) -> Any:
    return transpose_of_call(_derived, function, cotangents, inputs, inside=_plain)


def _batch(arrays: Any, axes: Any, *, function: Flat, types: Types, **_: Any) -> Any:
    pairs = zip(map(jax.typeof, arrays), axes, strict=True)
    batched = (pair for pair in pairs if pair[1] is not None)
    model, axis = max(batched, key=lambda own: own[0].sharding.spec[own[1]] is not None)
    size, split = model.shape[axis], model.sharding.spec[axis]
    types = [
        _like(model if split else own, own, (size, *own.shape), (split, *own.sharding.spec))
        for own in types
    ]
    return _called(jax.vmap(function, tuple(axes)), arrays, types), [0] * len(types)


def _lower(context: Any, *arguments: Any, function: Flat, types: Types, **_: Any) -> Any:
    with _plain_setting():
        plain = context.replace(avals_in=_plain(context.avals_in), avals_out=_plain(types))
        outputs = mlir.lower_fun(function)(plain, *arguments)
    context.tokens_out = plain.tokens_out
    return outputs


_call = Primitive("call_on_plain_types")
_call.multiple_results = True
_call.def_impl(lambda *arrays, **known: jax.jit(functools.partial(_call.bind, **known))(*arrays))
_call.def_effectful_abstract_eval(lambda *_, types, side_effects, **__: (types, side_effects))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, _lower)
