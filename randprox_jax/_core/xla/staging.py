"""Compiling code once, at a cost that suits the size of its data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from ..checks import Checked, enforce
from ..devices import platform_of
from ..precision import at_full_precision
from .memory import make_room_for_programs
from .meshes import unaware_of_batch_mesh

Staged = TypeVar("Staged", bound=Callable[..., Any])

# Before JAX 0.11 XLA's CPU backend also has older emitters, which compile in half the time. Their
# code is about as fast on arrays up to this size.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_SMALL_SIZE = 1 << 17
# Not optimizing halves that again. Up to this size, dispatch outweighs the arithmetic.
UNOPTIMIZED = {
    **_QUICK,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 0,
}
_TINY_SIZE = 1 << 12


def is_transformed() -> bool:
    """Whether this call is inside `jit`, `grad`, `vmap` or the like."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() != outermost


def is_eager() -> bool:
    """Whether operations run as they are called: outside `jit`, but perhaps under plain `grad`."""
    return not (is_transformed() and isinstance(jax.lax.neg(np.float32(0)), jax.core.Tracer))


def entry_point(function: Staged) -> Staged:
    """The function as every computation of the library runs, wherever it is called."""
    return unaware_of_batch_mesh(at_full_precision(function))


def jit(function: Staged, **cpu_options: Any) -> Staged:
    """`filter_jit` of an entry point. The options are the compiler's, for an outermost program."""
    exact = at_full_precision(function)
    usual = unaware_of_batch_mesh(eqx.filter_jit(exact))
    if not cpu_options:
        return cast(Staged, usual)
    tuned = eqx.filter_jit(exact, compiler_options=cpu_options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        takes_options = not is_transformed() and platform_of(arguments) == "cpu"
        return (tuned if takes_options else usual)(*arguments, **options)

    return cast(Staged, call)


def unoptimized(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit`, for a program that takes longer to compile than to run."""
    return jit(function, **UNOPTIMIZED)


def compiled(function: Staged, is_brief: Callable[[Any], bool] = lambda data: False) -> Staged:
    """`jit`, which compiles more quickly if the first argument holds only small arrays.

    If they are tiny and `is_brief` says that the program makes few passes over them, its machine
    code is not optimized. Programs that must round alike need the same first argument.
    """
    has_traced = False

    @functools.wraps(function)
    def noted(*arguments: PyTree) -> PyTree:
        nonlocal has_traced
        has_traced = True
        return function(*arguments)

    usual, quick, brief = jit(noted), jit(noted, **_QUICK), jit(noted, **UNOPTIMIZED)

    @functools.wraps(function)
    def call(data: PyTree, *arguments: PyTree) -> PyTree:
        nonlocal has_traced
        if is_transformed():
            return usual(data, *arguments)
        if has_traced:
            has_traced = False
            make_room_for_programs()
        arrays = [leaf for leaf in jax.tree.leaves(data) if eqx.is_array(leaf)]
        if not all(map(_suits_old_emitters, arrays)):
            return usual(data, *arguments)
        is_tiny = all(array.size <= _TINY_SIZE for array in arrays)
        return (brief if is_tiny and is_brief(data) else quick)(data, *arguments)

    return cast(Staged, call)


def _suits_old_emitters(leaf: Any) -> bool:
    # An array of integers may index a scatter, which they can run a hundred times more slowly.
    return leaf.size <= (1 if jnp.issubdtype(leaf.dtype, jnp.integer) else _SMALL_SIZE)


@dataclasses.dataclass(frozen=True)
class _Argument:
    """Stands in the output for an input array, which `jit` would copy."""

    position: int


def staged(function: Staged) -> Staged:
    """The function as one compiled call that hands its input arrays through without copying them.

    Inside, every number is traced. So the requirements of a `Checked` result are enforced after
    the call, where they are concrete again.
    """

    @compiled
    def set_up(arguments: tuple[PyTree, ...]) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        inputs = {id(leaf): _Argument(at) for at, leaf in enumerate(leaves) if eqx.is_array(leaf)}
        return jax.tree.map(lambda leaf: inputs.get(id(leaf), leaf), function(*arguments))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        result = jax.tree.map(
            lambda leaf: leaves[leaf.position] if isinstance(leaf, _Argument) else leaf,
            set_up(arguments),
        )
        if isinstance(result, Checked):
            enforce(result)
        return result

    return cast(Staged, call)
