"""A progress bar, fed from inside the compiled loop."""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.types import Flag, Index, Scalar


class _Display:
    """The bar of the solve that is running. It measures the digits gained toward the tolerance."""

    def __init__(self) -> None:
        self.bar: Any = None

    def show(self, steps: Array, missing: Array, is_running: Array, check: Array) -> None:
        from tqdm.auto import tqdm

        if check < 0:
            return
        if check == 0 or self.bar is None:
            layout = "solve {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar = tqdm(total=max(int(missing), 1), bar_format=layout)
        status = f"{int(steps):,} steps"
        if missing > 0:
            status += f", residual {10 ** (int(missing) / 100):.2g} x tolerance"
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(max(self.bar.total - int(missing) - self.bar.n, 0))
        if not is_running:
            self.bar.close()
            self.bar = None


# One object for all solves, so that asking for progress again does not compile again.
_DISPLAY = _Display()


def report(check: Index, steps: Index, excess: Scalar, is_running: Flag) -> None:
    """Show the slowest member of a batch; `excess` is the residual over its tolerance."""
    missing_digits = jnp.nan_to_num(jnp.log10(jnp.clip(excess, 1, 1e30)), nan=30)
    jax.debug.callback(
        _DISPLAY.show,
        eqxi.unvmap_max(steps),
        eqxi.unvmap_max(jnp.round(100 * missing_digits).astype(jnp.int32)),
        eqxi.unvmap_any(is_running),
        check,
    )
