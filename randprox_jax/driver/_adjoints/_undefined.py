"""Outputs that have no derivative: asking for it gives NaN, and not asking costs nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..._core import dtypes, tree
from ..._core.types import Flag

Tree = TypeVar("Tree")


def undefined(outputs: Tree, inputs: PyTree) -> Tree:
    """The outputs, with derivatives of every order that are NaN in every input.

    A tangent or cotangent of zero still gives zero, which a product with NaN would not.
    """
    return _undefined(outputs, dtypes.inexact_leaves(inputs))


@eqx.filter_custom_jvp
def _undefined(outputs: Tree, inputs: list[Array]) -> Tree:
    return outputs


@_undefined.def_jvp
def _undefined_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    outputs, inputs = primals
    return _undefined(outputs, inputs), _nan_tangents(outputs, inputs, tangents[1])


def jvp_unless_failed(
    jvp: Callable[[PyTree], Tree], outputs: Tree, inputs: PyTree, tangents: PyTree, is_ok: Flag
) -> Tree:
    """jvp(tangents), or the tangents of `undefined` for a solve that failed.

    In reverse mode the first selection comes last, and drops the NaNs of a failed member before
    they are summed into a parameter that the batch shares.
    """
    regular = jvp(tree.where(is_ok, tangents, tree.zeros(tangents)))
    lost = _nan_tangents(outputs, dtypes.inexact_leaves(inputs), tangents)
    return tree.where(is_ok, regular, _ignoring_nan_cotangents(lost))


def _nan_tangents(outputs: PyTree, inputs: list[Array], tangents: PyTree) -> PyTree:
    # This factor is what makes the next derivative undefined too.
    one = _undefined(jnp.ones((), jnp.float32), inputs)

    def marked(leaf: Array) -> Array:
        return _nan_product(leaf, jnp.broadcast_to(one, leaf.shape).astype(leaf.dtype))

    marks = (jnp.sum(marked(leaf)).real.astype(one.dtype) for leaf in jax.tree.leaves(tangents))
    mark = sum(marks, jnp.zeros_like(one))
    return jax.tree.map(
        lambda leaf: marked(jnp.broadcast_to(mark, leaf.shape).astype(leaf.dtype)),
        eqx.filter(outputs, eqx.is_inexact_array),
    )


def _ignoring_nan_cotangents(tangents: Tree) -> Tree:
    """The identity. A loss that masks a NaN out sends back 0 * NaN, which stands for 0."""

    def backward(_: Any, cotangents: Tree) -> Tree:
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), cotangents)

    return lax.custom_linear_solve(lambda same: same, tangents, lambda _, same: same, backward)


def _nan_product(a: Array, b: Array) -> Array:
    """A product that is 0 where either factor is, and NaN elsewhere. JAX takes it as bilinear."""
    return _nan_product_p.bind(a, b)


def _evaluate(a: Array, b: Array) -> Array:
    return jnp.where((a != 0) & (b != 0), jnp.full_like(a, jnp.nan), 0)


def _product_rule(factors: Any, tangents: Any) -> tuple[Array, Array]:
    pairs = zip(tangents, reversed(factors), strict=True)
    first, *rest = (_nan_product(t, other) for t, other in pairs if not isinstance(t, ad.Zero))
    return _nan_product(*factors), sum(rest, first)


def _transpose(cotangent: Any, a: Any, b: Any) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(a):
        return [_nan_product(cotangent, b), None]
    return [None, _nan_product(cotangent, a)]


def _batch(factors: Any, axes: Any) -> tuple[Array, int]:
    pairs = zip(factors, axes, strict=True)
    leading = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return _nan_product(*jnp.broadcast_arrays(*leading)), 0


_nan_product_p = Primitive("nan_product")
_nan_product_p.def_impl(_evaluate)
_nan_product_p.def_abstract_eval(lambda a, b: a)
ad.primitive_jvps[_nan_product_p] = _product_rule
ad.primitive_transposes[_nan_product_p] = _transpose
batching.primitive_batchers[_nan_product_p] = _batch
mlir.register_lowering(_nan_product_p, mlir.lower_fun(_evaluate, multiple_results=False))


@eqx.filter_custom_jvp
def replayed(replay: Any, outputs: Any, is_ok: Flag, throw: bool) -> Any:
    """The outputs, with the derivatives of replay()."""
    return outputs


@replayed.def_jvp
def _replayed_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    replay, outputs, is_ok, throw = primals
    floats = eqx.filter(outputs, eqx.is_inexact_array)

    def jvp(tangent: Any) -> Any:
        def replay_floats(replay: Any) -> Any:
            return eqx.filter(replay(), eqx.is_inexact_array)

        _, slopes = eqx.filter_jvp(replay_floats, (replay,), (tangent,))
        return eqx.combine(slopes, tree.zeros(floats))

    if throw:
        return replayed(*primals), jvp(tangents[0])
    return replayed(*primals), jvp_unless_failed(jvp, floats, replay, tangents[0], is_ok)
