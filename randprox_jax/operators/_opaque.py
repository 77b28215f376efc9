"""Linear maps that JAX cannot look into, such as NumPy code and callbacks.

Each is one primitive on real coordinates. Its derivative is itself, its transpose is the adjoint
that came with it, and a batch is a loop. So every transformation of JAX applies.
"""

import dataclasses
import functools
import math
import types
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._core import tree
from .._core.dtypes import is_complex
from .._core.shapes import Space, describe, same_shapes
from .._core.types import Like, Vector

Map = Callable[[Vector], Vector]
# Far above the rounding of float32, and far below what a wrong sign, shift or factor gives.
_MISMATCH = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class _Pair:
    """A map and its adjoint. Pairs of the same functions are equal, and share compiled programs."""

    forward: Map
    backward: Map
    inputs: Space
    outputs: Space
    on_host: bool

    @property
    def T(self) -> "_Pair":
        return _Pair(self.backward, self.forward, self.outputs, self.inputs, self.on_host)

    def _key(self) -> tuple[Any, ...]:
        maps = self.forward, self.backward
        names = (own if isinstance(own, types.MethodType) else id(own) for own in maps)
        return *names, self.inputs, self.outputs, self.on_host

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pair) and self._key() == other._key()


class Opaque(eqx.Module):
    """The forward map of a pair, as a function that JAX can trace and transform."""

    pair: _Pair = eqx.field(static=True)

    def __call__(self, x: Vector) -> Vector:
        if is_complex(x) and not is_complex(self.pair.inputs.like):
            parts = (self(jax.tree.map(part, x)) for part in (jnp.real, jnp.imag))
            return jax.tree.map(lambda a, b: a + 1j * b, *parts)
        flat = _linear.bind(_packed(x, self.pair.inputs, jnp), pair=self.pair)
        return _unpacked(flat, self.pair.outputs)


def host_maps(forward: Map, backward: Map, like: Like) -> tuple[Opaque, Opaque]:
    """A map of NumPy arrays and its adjoint, for JAX. Each is called once now, to check them."""
    random = np.random.default_rng(0)

    def probe(leaf: Any) -> np.ndarray:
        parts = random.normal(size=(2, *leaf.shape))
        return np.array(parts[0] + 1j * parts[1] if np.iscomplexobj(leaf) else parts[0], leaf.dtype)

    x = jax.tree.map(probe, like)
    image = jax.tree.map(np.array, forward(jax.tree.map(np.copy, x)))
    pair = _Pair(forward, backward, Space.of(like), Space.of(image), on_host=True)
    # With u = Kx the two products are far from 0, so a wrong factor shows at any size.
    back = backward(jax.tree.map(np.copy, image))
    if not same_shapes(back, x):
        raise ValueError(f"The adjoint returns shape {describe(back)}, but x has {describe(x)}")
    u = _packed(image, pair.outputs, np).astype(float)
    left, right = u @ u, _packed(x, pair.inputs, np).astype(float) @ _packed(back, pair.inputs, np)
    if not abs(left - right) <= _MISMATCH * left:
        warnings.warn(
            f"The adjoint does not match the operator: <Kx, u> is {left:.6g}, but <x, K'u> is "
            f"{right:.6g}. A solve will not minimize the problem that was stated.",
            stacklevel=2,
        )
    return Opaque(pair), Opaque(pair.T)


def traced_maps(forward: Map, backward: Map, like: Like) -> tuple[Opaque, Opaque]:
    """The same for maps that JAX can trace, but not differentiate or batch."""
    image = jax.eval_shape(lambda x: forward(x), like)
    pair = _Pair(forward, backward, Space.of(like), Space.of(image), on_host=False)
    return Opaque(pair), Opaque(pair.T)


def _packed(x: Vector, space: Space, xp: types.ModuleType) -> Any:
    """One flat vector of the real parts, and of the imaginary parts where the space has them."""
    return xp.concatenate(
        [
            part(xp.ravel(leaf))
            for leaf, model in zip(jax.tree.leaves(x), space.leaves, strict=True)
            for part in (xp.real, xp.imag)[: _parts(model)]
        ]
    )


def _unpacked(flat: Any, space: Space) -> Vector:
    leaves, start = [], 0
    for model in space.leaves:
        stop = start + _parts(model) * model.size
        parts = flat[start:stop].reshape(_parts(model), *model.shape)
        leaves.append(parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0])
        start = stop
    return space.structure.unflatten(leaves)


def _parts(model: jax.ShapeDtypeStruct) -> int:
    return 1 + jnp.issubdtype(model.dtype, jnp.complexfloating)


def _size(space: Space) -> int:
    return sum(_parts(model) * model.size for model in space.leaves)


def _through_host(pair: _Pair, flat: Array) -> Array:
    dtype, words = flat.dtype, flat.dtype.itemsize // 2

    def call(bits: Any) -> np.ndarray:
        x = _unpacked(np.array(bits).view(dtype).ravel(), pair.inputs)
        image = _packed(pair.forward(x), pair.outputs, np)
        return image.astype(dtype).view(np.uint16).reshape(-1, words)

    # As bits, since the thread of a callback does not see `with jax.enable_x64()`, and would round.
    shape = jax.ShapeDtypeStruct((_size(pair.outputs), words), np.uint16)
    bits = jax.pure_callback(call, shape, jax.lax.bitcast_convert_type(flat, np.uint16))
    return jax.lax.bitcast_convert_type(bits, dtype).reshape(-1)


def _in_place(pair: _Pair, flat: Array) -> Array:
    x = _unpacked(flat, pair.inputs)
    # A callback states its dtypes, which are those of the space unless that leaves them open.
    x = jax.tree.map(lambda a, b: a if b.weak_type else tree.conform(a, b), x, pair.inputs.like)
    return _packed(pair.forward(x), pair.outputs, jnp).astype(flat.dtype)


def _apply(flat: Array, *, pair: _Pair) -> Array:
    apply = functools.partial(_through_host if pair.on_host else _in_place, pair)
    *batch, size = flat.shape
    if not batch:
        return apply(flat)
    images = jax.lax.map(apply, flat.reshape(math.prod(batch), size))
    return images.reshape(*batch, _size(pair.outputs))


def _batched(arguments: Any, axes: Any, *, pair: _Pair) -> tuple[Array, int]:
    return _linear.bind(jnp.moveaxis(arguments[0], axes[0], 0), pair=pair), 0


_linear = Primitive("opaque_linear_map")
_linear.def_impl(jax.jit(_apply, static_argnames="pair"))
_linear.def_abstract_eval(
    lambda flat, *, pair: flat.update(
        shape=(*flat.shape[:-1], _size(pair.outputs)), weak_type=False
    )
)
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_linear, lambda cotangent, _, *, pair: [_linear.bind(cotangent, pair=pair.T)])
batching.primitive_batchers[_linear] = _batched
