"""Names for the kinds of pytree that pass between floors."""

from typing import TypeAlias

import jax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PyTree

Vector: TypeAlias = PyTree[Inexact[Array, "..."]]
"""A point of a real or complex space: an array, or a pytree of arrays."""

Like: TypeAlias = PyTree[jax.ShapeDtypeStruct]
"""The structure, shapes and dtypes of a vector."""

Numbers: TypeAlias = PyTree[ArrayLike]
"""What a user may pass for numbers: scalars, lists, NumPy or JAX arrays, or pytrees of them."""

Step: TypeAlias = PyTree[Float[Array, "..."]]
"""A scalar, or a pytree shaped like a vector whose leaves broadcast against it."""

Scalar: TypeAlias = Float[Array, ""]
Constant: TypeAlias = Float[Array, ""] | float
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]
Indices: TypeAlias = Int[Array, " k"]
