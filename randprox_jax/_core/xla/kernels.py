"""Running a small loop as one CPU kernel.

Otherwise each operation of each step is dispatched by itself, which costs several times the step.
From JAX 0.12 on, XLA fuses such loops unasked. Before, it takes a mark that is unforgiving: a
constant or unused argument aborts the process, and a sort inside fails to compile. So the mark goes
only on loops of known primitives, on one CPU device, and never under `vmap` or differentiation.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from ..derivatives import differentiated_as
from .batching import batched_as
from .programs import Program

Carry = TypeVar("Carry")

NEEDS_MARK = jax.__version_info__[:2] == (0, 10)


def as_one_kernel(loop: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """loop(carry), compiled to a single kernel where that is safe and pays."""
    # With more devices, partitioning could put a collective inside the kernel.
    if not NEEDS_MARK or jax.device_count() > 1:
        return loop(carry)
    program = Program.of(loop, carry)
    plain = program.function
    if not (program.is_small and all(argument.size for argument in program.arguments)):
        return plain(*program.arguments)

    def kernel(*arguments: Array) -> Any:
        # XLA may simplify any argument away, so one entry of each is also returned.
        corners = [lax.slice(a[None], (0,) * (a.ndim + 1), (1,) * (a.ndim + 1)) for a in arguments]
        return plain(*arguments), corners

    def marked(*arguments: Array) -> Any:
        outputs, corners = jax.jit(kernel)(*lax.optimization_barrier(arguments))
        corners = set_xla_metadata(corners, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((outputs, corners))[0]

    def fast(*arguments: Array) -> Any:
        return lax.platform_dependent(*arguments, cpu=marked, default=plain)

    return differentiated_as(plain, batched_as(plain, fast))(*program.arguments)
