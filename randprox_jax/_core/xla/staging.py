"""Compiling code once, at a cost that suits the size of its data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from ..checks import Checked, enforce
from ..devices import is_spread, platform_of
from ..precision import at_full_precision
from .cache import ARRAYS, Options, Programs, taken_apart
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
# These two passes take a third of what is then left, and gain nothing in a few steps.
_BRIEF = {
    **UNOPTIMIZED,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
_TINY_SIZE = 1 << 12
# A set-up with so many arrays is long to compile, and runs each part once.
_MANY_LEAVES = 16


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


def _jit(function: Staged, options_for: Callable[[Any], Options]) -> Staged:
    """An outermost program for a CPU gets the options that suit its arguments' types."""
    programs = Programs(at_full_precision(function))

    @unaware_of_batch_mesh
    def nested(*arguments: Any, **keywords: Any) -> Any:
        return programs.run(*taken_apart((arguments, keywords)))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if is_transformed():
            return nested(*arguments, **keywords)
        frame, arrays = taken_apart((arguments, keywords))
        is_on_cpu = platform_of(arrays) == "cpu"
        return programs.run(frame, arrays, (lambda: options_for(arguments)) if is_on_cpu else None)

    return cast(Staged, call)


def jit(function: Staged, **cpu_options: Any) -> Staged:
    """`filter_jit` of an entry point. The options are the compiler's, for an outermost program."""
    return _jit(function, lambda arguments: cpu_options)


def unoptimized(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit`, for a program that takes longer to compile than to run."""
    return jit(function, **UNOPTIMIZED)


def compiled(function: Staged, is_brief: Callable[[Any], bool] = lambda data: False) -> Staged:
    """`jit`, which compiles more quickly if the first argument holds only small arrays.

    If they are tiny and `is_brief` says that the program makes few passes over them, its machine
    code is not optimized. Programs that must round alike need the same first argument.
    """
    return _jit(function, lambda arguments: _options(arguments[0], is_brief))


def compiled_under_grad(function: Staged, is_brief: Callable[[Any], bool]) -> Staged:
    """`compiled` under an eager `grad`, for arguments that close over no traced array."""
    programs, usual = Programs(at_full_precision(function)), jit(function)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        frame, arrays = taken_apart((arguments, {}))
        is_plain = platform_of(arrays) == "cpu" and not is_spread(arrays)
        options = _options(arguments[0], is_brief) if is_plain else {}
        return programs.run_under_grad(frame, arrays, options) if options else usual(*arguments)

    return cast(Staged, call)


def _options(data: PyTree, is_brief: Callable[[Any], bool]) -> Options:
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, ARRAYS)]
    if not all(map(_suits_old_emitters, arrays)):
        return {}
    return _BRIEF if all(own.size <= _TINY_SIZE for own in arrays) and is_brief(data) else _QUICK


def _suits_old_emitters(leaf: Any) -> bool:
    # An array of integers may index a scatter, which they can run a hundred times more slowly.
    return leaf.size <= (1 if getattr(leaf.dtype, "kind", "") in ("i", "u") else _SMALL_SIZE)


@dataclasses.dataclass(frozen=True)
class _Argument:
    """Stands in the output for an array that `jit` would copy: an input, or one made once."""

    position: int


def staged(function: Staged) -> Staged:
    """The function as one compiled call that hands its input arrays through without copying them.

    Inside, every number is traced. So the requirements of a `Checked` result are enforced after
    the call, where they are concrete again.
    """

    @functools.partial(compiled, is_brief=lambda own: len(jax.tree.leaves(own)) >= _MANY_LEAVES)
    def set_up(arguments: tuple[PyTree, ...]) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        inputs = {
            id(leaf): _Argument(at) for at, leaf in enumerate(leaves) if isinstance(leaf, ARRAYS)
        }
        made: list[Any] = []

        def stand_in(leaf: Any) -> Any:
            if isinstance(leaf, ARRAYS) and id(leaf) not in inputs:
                inputs[id(leaf)] = _Argument(len(leaves) + len(made))
                made.append(leaf)
            return inputs.get(id(leaf), leaf)

        return jax.tree.map(stand_in, function(*arguments)), made

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        outline, made = set_up(arguments)
        leaves = jax.tree.leaves(arguments) + made
        result = jax.tree.map(
            lambda leaf: leaves[leaf.position] if isinstance(leaf, _Argument) else leaf, outline
        )
        if isinstance(result, Checked):
            enforce(result)
        return result

    return cast(Staged, call)
