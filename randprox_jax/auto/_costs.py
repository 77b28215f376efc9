"""About how long a computation takes, from its types and shapes alone.

The unit is one arithmetic operation on one entry. Only ratios of ten and more are trusted.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core as jex

from .._core.types import Like

# For an m x n matrix with m >= n, each takes this multiple of m n^2.
_DECOMPOSITIONS = {"svd": 15, "eigh": 8, "eig": 40, "schur": 40, "qr": 2, "lu": 1, "cholesky": 0.5}
# For n entries, each takes this multiple of n log n.
_LOG_LINEAR = {"sort": 10, "top_k": 10, "fft": 2}
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "stop_gradient"}
# What a loop of unknown length is taken to run.
_TURNS = 10


def cost(function: Callable[[Any], Any], like: Like) -> float:
    """The cost of function(x), for an x shaped `like`."""
    return _total(jax.make_jaxpr(function)(like).jaxpr)


def _total(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(equation: Any) -> float:
    name, parameters = equation.primitive.name, equation.params
    parts = [p for p in jax.tree.leaves(parameters) if isinstance(p, jex.ClosedJaxpr | jex.Jaxpr)]
    if parts:
        costs = list(map(_total, parts))
        # A branch that is not always taken is mostly there for a rare case.
        once = min(costs) if name == "cond" else sum(costs)
        return once * (_TURNS if name == "while" else parameters.get("length", 1))
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    written = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
    read = max(map(math.prod, shapes), default=0)
    if name in _DECOMPOSITIONS:
        return _DECOMPOSITIONS[name] * read * min(shapes[0][-2:])
    if name in _LOG_LINEAR:
        return _LOG_LINEAR[name] * read * math.log2(max(2, *shapes[0]))
    if name == "dot_general":
        summed = math.prod(shapes[0][axis] for axis in parameters["dimension_numbers"][0][0])
        return max(2 * read, written * summed / 2)
    if name == "conv_general_dilated":
        return written * math.prod(shapes[1])
    if name in _FREE:
        return 0
    if name == "dynamic_update_slice":
        return math.prod(shapes[1])
    return written if name in ("dynamic_slice", "slice") else max(read, written)
