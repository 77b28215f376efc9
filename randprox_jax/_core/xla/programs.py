"""Looking at a computation before deciding how to run it."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core as jex
from jaxtyping import Array, PyTree

# Primitives that move whole arrays without working on them.
_CARRIERS = {
    "cond", "custom_jvp_call", "custom_vmap_call", "closed_call", "dynamic_update_slice", "jit",
    "scan", "stop_gradient", "while",
}  # fmt: skip
# Primitives that XLA's CPU backend is known to emit inside a single kernel.
_SIMPLE = _CARRIERS | {
    "abs", "add", "add_any", "and", "argmax", "argmin", "broadcast_in_dim", "clamp", "concatenate",
    "convert_element_type", "copy", "div", "dot_general", "dynamic_slice", "eq", "exp", "expm1",
    "gather", "ge", "gt", "integer_pow", "iota", "is_finite", "le", "log", "log1p", "logistic",
    "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pad", "platform_index", "pow",
    "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "rem", "reshape", "rev",
    "rsqrt", "select_n", "sign", "slice", "split", "sqrt", "square", "squeeze", "stack", "sub",
    "tanh", "transpose", "unstack", "unvmap_any", "unvmap_max", "xor",
}  # fmt: skip
# From this size on XLA hands sums to a library, which a single kernel cannot call. Such an
# operation outweighs its dispatch anyway.
_LIBRARY_SIZE = 4096


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced call, with everything it closes over turned into arguments."""

    jaxpr: Any
    arguments: list[Array]
    structure: Any

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Program":
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = [*closed.consts, *jax.tree.leaves(arguments)]
        return cls(closed.jaxpr, flat, jax.tree.structure(outputs))

    @property
    def function(self) -> Callable[..., PyTree]:
        """The call as a function of `arguments`, which holds on to no tracer."""
        jaxpr, structure = self.jaxpr, self.structure
        closed_over = len(jaxpr.constvars)

        def evaluate(*flat: Array) -> PyTree:
            outputs = jax.core.eval_jaxpr(jaxpr, flat[:closed_over], *flat[closed_over:])
            return structure.unflatten(outputs)

        return evaluate

    @property
    def is_small(self) -> bool:
        """Whether every operation is a simple one on small arrays."""
        return all(
            equation.primitive.name in _SIMPLE
            and _size(equation) < _LIBRARY_SIZE
            and not _multiplies_matrices(equation)
            for equation in equations(self.jaxpr)
        )


def with_entries(arrays: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """A list of arguments, with other values at some places."""
    new = dict(zip(places, values, strict=True))
    return [new.get(at, own) for at, own in enumerate(arrays)]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation that the CPU would run, with those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(_on_cpu(equation.params)):
            if isinstance(inner, jex.ClosedJaxpr | jex.Jaxpr):
                yield from equations(inner)


def _on_cpu(parameters: dict[str, Any]) -> Any:
    """An equation's parameters, without the branches that are meant for other platforms."""
    if not (platforms := parameters.get("branches_platforms")):
        return parameters
    pairs = zip(parameters["branches"], platforms, strict=True)
    return next((branch for branch, names in pairs if names is None or "cpu" in names), parameters)


def _multiplies_matrices(equation: Any) -> bool:
    """Whether it is a product of two matrices, which goes to a library at almost any size."""
    if equation.primitive.name != "dot_general":
        return False
    sides = zip(equation.invars, *equation.params["dimension_numbers"], strict=True)
    return all(
        any(n > 1 for axis, n in enumerate(side.aval.shape) if axis not in (*summed, *batched))
        for side, summed, batched in sides
    )


def _size(equation: Any) -> int:
    name = equation.primitive.name
    if name in _CARRIERS or name == "select_n":
        return 0
    reads_a_part = name in ("dynamic_slice", "gather", "slice")
    touched = equation.outvars if reads_a_part else [*equation.invars, *equation.outvars]
    return max(math.prod(variable.aval.shape) for variable in touched)
