"""Linear maps given as a Python function."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core import tree
from .._core.callables import as_pytree_callable
from .._core.checks import is_concrete
from .._core.dtypes import is_complex, precision, with_precision
from .._core.shapes import Space
from .._core.types import Like, Vector
from ._base import Operator
from ._opaque import Map, Opaque, host_maps, traced_maps
from ._shapes import require_shapes


class FromFunction(Operator):
    """x -> linear_map(x), for a linear function.

    One that JAX cannot trace, such as NumPy code, is called on the host, and needs its adjoint.

    Args:
        linear_map: the function. Arrays in an Equinox module or a `jax.tree_util.Partial` are
            leaves of the operator, if JAX can transform it.
        like: a vector like x, or its shape. It also says whether x is real or complex.
        adjoint: the adjoint, if JAX cannot transpose the function, or yours is faster.

    Examples:
        >>> running_sum = op.FromFunction(jnp.cumsum, 3)
        >>> print(running_sum(np.ones(3)), running_sum.adjoint(np.ones(3)))
        [1. 2. 3.] [3. 2. 1.]
    """

    linear_map: Callable[[Vector], Vector]
    adjoint_map: Callable[[Vector], Vector] | None
    space: Space = eqx.field(static=True)

    def __init__(
        self,
        linear_map: Callable[[Vector], Vector],
        like: Any,
        adjoint: Callable[[Vector], Vector] | None = None,
    ):
        self.space = Space.of(like)
        if callable(linear_map) and callable(adjoint) and not isinstance(linear_map, Opaque):
            linear_map, adjoint = _transformable(linear_map, adjoint, self.space.like)
        self.linear_map = as_pytree_callable(linear_map)
        self.adjoint_map = None if adjoint is None else as_pytree_callable(adjoint)

    def __call__(self, x: Vector) -> Vector:
        require_shapes(self, x, self.space.like)
        try:
            return with_precision(self.linear_map(x), precision(x))
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "JAX cannot trace this function. Write it with `jax.numpy`, or give its `adjoint` "
                "to `FromFunction`, which then calls both on the host"
            ) from error

    def adjoint(self, u: Vector) -> Vector:
        zero = with_precision(tree.zeros(self.space.like), precision(u))
        image = self.image(zero)
        require_shapes(self, u, image)
        if is_complex(u) and not is_complex(image):
            # A real map acts on the real and imaginary parts alike.
            parts = (self.adjoint(jax.tree.map(part, u)) for part in (jnp.real, jnp.imag))
            return jax.tree.map(lambda a, b: a + 1j * b, *parts)
        if self.adjoint_map is not None:
            x = self.adjoint_map(u)
            require_shapes(self, x, zero)
            return tree.conform(x, zero)
        # JAX transposes without conjugating.
        transposed = jax.vjp(lambda x: self(x), zero)[1]
        return _conjugated(transposed(_conjugated(tree.conform(u, image)))[0])

    def domain(self, output: Like | None = None) -> Like:
        return self.space.like


def _transformable(forward: Map, backward: Map, like: Like) -> tuple[Map, Map]:
    """The maps in a form that `jit`, `vmap` and derivatives accept: as they are, if possible."""

    def there_and_back(x: Vector) -> Vector:
        return backward(forward(x))

    def transformed(x: Vector) -> Vector:
        batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), x)
        return jax.jvp(jax.vmap(there_and_back), (batch,), (batch,))

    # Foreign code rejects a tracer with errors of every kind. A real fault comes up again below.
    with contextlib.suppress(Exception):
        jax.eval_shape(transformed, like)
        return forward, backward
    try:
        constants = jax.make_jaxpr(there_and_back)(like).consts
    except Exception:
        constants = None
    if constants is None:
        return host_maps(forward, backward, like)
    return traced_maps(forward, backward, like) if is_concrete(constants) else (forward, backward)


def _conjugated(x: Vector) -> Vector:
    return jax.tree.map(jnp.conj, x)
