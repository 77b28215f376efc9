"""Learning across clients. x holds one model for each client, along its leading axis."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import ArrayLike

from .. import functions as fn
from .._core.dtypes import as_inexact
from .._core.shapes import like_of
from .._core.types import Like, Numbers
from ..problem import Problem


def federated_learning(
    make_loss: Callable[..., fn.Function], *data: Numbers, like: Any = None
) -> Problem:
    """sum of f_i(x[i]), subject to all x[i] being equal.

    Args:
        make_loss: builds the smooth f_i from client i's slice of each array in `data`.
        data: arrays with the clients along their leading axis.
        like: an example of one client's model, if the losses do not tell its shape.
    """
    f = fn.Stacked(make_loss, *data)
    return Problem(f, h=fn.Consensus(), like=_for_each_client(like, f.count))


def personalized_federated_learning(
    make_loss: Callable[..., fn.Function], *data: Numbers, coupling: ArrayLike, like: Any = None
) -> Problem:
    """sum of f_i(x[i]) + coupling sum of |x[i] - mean(x)|^2 / 2, for a coupling above 0.

    The other arguments are those of `federated_learning`.
    """
    f = fn.Stacked(make_loss, *data)
    h = fn.MoreauEnvelope(fn.Consensus(), 1 / as_inexact(coupling))
    return Problem(f, h=h, like=_for_each_client(like, f.count))


def _for_each_client(like: Any, clients: int) -> Like | None:
    if like is None:
        return None
    return jax.tree.map(lambda leaf: leaf.update(shape=(clients, *leaf.shape)), like_of(like))
