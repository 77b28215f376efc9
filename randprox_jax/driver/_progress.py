"""A progress bar, fed from inside the compiled loop or by the host between segments."""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core.types import Flag, Index, Scalar

_MOST_DIGITS = 30


class Display:
    """The bar of a solve. It measures the digits gained toward the tolerance."""

    def __init__(self, is_shown: bool = True):
        self.is_shown = is_shown
        self.bar: Any = None

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def show(self, check: Any, steps: Any, excess: ArrayLike) -> None:
        """`excess` is the residual over its tolerance."""
        if self.is_shown:
            self._draw(check, steps, _missing(np, np.asarray(excess)), True)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def _draw(self, check: Any, steps: Any, missing: Any, is_running: Any) -> None:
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
            self.close()


# One object for all solves, so that asking for progress again does not compile again.
_DISPLAY = Display()


def report(check: Index, steps: Index, excess: Scalar, is_running: Flag) -> None:
    """Show the slowest member of a batch; `excess` is the residual over its tolerance."""
    jax.debug.callback(
        _DISPLAY._draw,
        check,
        eqxi.unvmap_max(steps),
        eqxi.unvmap_max(_missing(jnp, excess)),
        eqxi.unvmap_any(is_running),
    )


def _missing(xp: Any, excess: ArrayLike) -> Any:
    """The hundredths of a digit that are still to gain, by NumPy or by JAX."""
    digits = xp.nan_to_num(xp.log10(xp.clip(excess, 1, 10.0**_MOST_DIGITS)), nan=_MOST_DIGITS)
    return xp.round(100 * digits).astype(np.int32)
