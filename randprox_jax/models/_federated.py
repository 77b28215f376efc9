"""Learning across clients. x holds one model for each client, along its leading axis."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .. import functions as fn
from .._core.dtypes import as_inexact
from .._core.networks import weights_only
from .._core.shapes import leading_length, like_of, same_shapes
from .._core.types import Numbers, Vector
from ..problem import Problem


def federated_learning(
    make_loss: Callable[..., fn.Function], *data: Numbers, like: Any = None
) -> Problem:
    """sum of f_i(x[i]), subject to all x[i] being equal.

    `x0` may be one model, which every client then starts from. No theorem covers a loss that is
    not convex, such as a network's.

    Args:
        make_loss: builds the smooth f_i from client i's slice of each array in `data`.
        data: arrays with the clients along their leading axis.
        like: one client's model, if the losses do not tell its shape. An Equinox or Flax model, or
            any other container of arrays, is also the default start.
    """
    return _OverClients(fn.Stacked(make_loss, *data), fn.Consensus(), like)


def personalized_federated_learning(
    make_loss: Callable[..., fn.Function], *data: Numbers, coupling: ArrayLike, like: Any = None
) -> Problem:
    """sum of f_i(x[i]) + coupling sum of |x[i] - mean(x)|^2 / 2, for a coupling above 0.

    The other arguments are those of `federated_learning`.
    """
    h = fn.MoreauEnvelope(fn.Consensus(), 1 / as_inexact(coupling))
    return _OverClients(fn.Stacked(make_loss, *data), h, like)


class _OverClients(Problem):
    """A problem that can start from one model, and does so by default if it was given one."""

    model: Vector | None

    def __init__(self, f: fn.Stacked, h: fn.Function, like: Any):
        like = weights_only(like)
        leaves = jax.tree.leaves(like)
        if any(eqx.is_array(a) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in leaves):
            raise TypeError(
                "like holds a random key, which cannot be trained. Pass the model's weights alone, "
                "as `nnx.split` gives them, and put the rest back inside the loss."
            )
        # A network cannot leave zero. A lone array may have been meant only as a shape.
        is_model = not eqx.is_array(like) and bool(leaves) and all(map(eqx.is_array, leaves))
        self.model = as_inexact(like) if is_model else None
        if like is not None:
            like = jax.tree.map(lambda a: a.update(shape=(f.count, *a.shape)), like_of(like))
        super().__init__(f, h=h, like=like)

    def shaped_by(self, x: Numbers | None) -> Problem:
        if self._spaces is not None or x is None:
            return self
        f: Any = self.f
        x = as_inexact(weights_only(x))
        if leading_length(x) == f.count:
            # One model may happen to have as many rows as there are clients.
            with contextlib.suppress(ValueError):
                return super().shaped_by(x)
        return _OverClients(f, self.h, like_of(x))

    def start(self, x0: Numbers | None = None, u0: Numbers | None = None) -> tuple[Vector, Vector]:
        x = self.model if x0 is None else as_inexact(weights_only(x0))
        one = jax.tree.map(lambda a: a.update(shape=a.shape[1:]), self.like)
        if x is not None and same_shapes(x, one):
            clients = leading_length(self.like)
            x = jax.tree.map(lambda a: jnp.broadcast_to(a, (clients, *a.shape)), x)
        return super().start(x, u0)
