"""Accepting the `LinearOperator` of SciPy and of PyLops."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.shapes import array_like, describe
from .._core.types import Like
from ._base import Operator
from ._from_function import FromFunction
from ._opaque import host_maps

Shape = tuple[int, ...]


def is_linear_operator(value: Any) -> bool:
    """Whether the value follows SciPy's protocol, as PyLops and others do without inheriting."""
    members = ("matvec", "rmatvec", "shape", "dtype")
    return not isinstance(value, type) and all(hasattr(value, name) for name in members)


class HostMatrix(Operator):
    """x -> A.matvec(x), computed on the host, along the leading axes of x.

    As in PyLops, an x shaped `dims` gives a result shaped `dimsd`, and a flat one a flat result.
    """

    function: FromFunction
    inputs: tuple[Shape, Shape] = eqx.field(static=True)
    outputs: tuple[Shape, Shape] = eqx.field(static=True)

    def __init__(self, A: Any):
        rows, columns = map(int, A.shape)
        is_shaped = hasattr(A, "dims") and not getattr(A, "forceflat", False)
        self.inputs = tuple(map(int, A.dims)) if is_shaped else (columns,), (columns,)
        self.outputs = tuple(map(int, A.dimsd)) if is_shaped else (rows,), (rows,)
        dtype = np.dtype(A.dtype)
        try:
            back = A.rmatvec(np.ones(rows, np.result_type(dtype, np.float32)))
        except NotImplementedError:
            raise ValueError(
                f"This {type(A).__name__} has no adjoint. Give it `rmatvec`; if it is symmetric, "
                "that is `matvec` again."
            ) from None
        # A transform of real signals has a complex dtype too.
        if dtype.kind == "c" and not np.iscomplexobj(back):
            dtype = np.finfo(dtype).dtype
        like = array_like(columns)
        if dtype.kind in "fc":
            like = jax.ShapeDtypeStruct((columns,), jax.dtypes.canonicalize_dtype(dtype))
        forward, backward = host_maps(A.matvec, A.rmatvec, like)
        self.function = FromFunction(forward, like, backward)

    def __call__(self, x: Array) -> Array:
        return _along_leading_axes(self.function.__call__, x, self.inputs, self.outputs)

    def adjoint(self, u: Array) -> Array:
        return _along_leading_axes(self.function.adjoint, u, self.outputs, self.inputs)

    def domain(self, output: Like | None = None) -> Like:
        shape = self.inputs[0]
        if (match := _match(output, self.outputs, self.inputs)) is not None:
            shape = match[0] + match[1]
        return self.function.space.like.update(shape=shape)


def _match(x: Any, own: tuple[Shape, ...], other: tuple[Shape, ...]) -> tuple[Shape, Shape] | None:
    """The shape on the other side that goes with x, and the axes of x that pass through."""
    for leading, result in zip(own, other, strict=True):
        if getattr(x, "shape", ())[: len(leading)] == leading:
            return result, x.shape[len(leading) :]
    return None


def _along_leading_axes(
    apply: Callable[[Array], Array], x: Array, own: tuple[Shape, Shape], other: tuple[Shape, Shape]
) -> Array:
    if (match := _match(x, own, other)) is None:
        shapes = " or ".join(map(str, dict.fromkeys(own)))
        raise ValueError(f"A LinearOperator expected shape {shapes}, got shape {describe(x)}")
    result, trailing = match
    if not trailing:
        return apply(jnp.ravel(x)).reshape(result)
    columns = jax.vmap(apply, in_axes=1, out_axes=1)(x.reshape(*own[1], -1))
    return columns.reshape(result + trailing)
