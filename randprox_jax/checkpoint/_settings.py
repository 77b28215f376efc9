"""Where and how often to save, and the error when that cannot be done."""

import numbers
import os
import re
from pathlib import Path
from typing import Any

import equinox as eqx

from .._core.checks import require_count

# `Path` leaves one slash of "gs://", and `absolute` then puts a folder in front. One letter before
# the colon is a drive.
_URL = re.compile(r"://|^[a-z][a-z0-9+.-]+:([/\\]|$)|[/\\](gs|s3|az|hdfs|https?):[/\\]", re.I)


class CheckpointError(RuntimeError):
    """A checkpoint was refused or could not be written. The saves in its folder are unchanged."""


def _as_folder(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path or an `rp.Checkpoint`, got {path!r:.60}")
    if (text := os.fspath(path)) == "" or _URL.search(text):
        raise ValueError(f"A checkpoint needs a folder on a local or mounted disk, got {text!r}")
    return Path(path)


class Checkpoint(eqx.Module):
    """A folder in which `solve` saves its progress, and from which it goes on.

    Args:
        path: the folder, which is made if need be. It serves one problem, solver and key.
        every: the seconds between saves. 0 saves at every check.
        keep: how many of the newest saves are kept.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> solver, key, saves = rp.ProxSkip(0.2), jax.random.key(0), rp.Checkpoint("run", every=10)
        >>> first = rp.solve(problem, solver, key=key, checkpoint=saves, max_steps=5, throw=False)
        >>> print(first.success, rp.solve(problem, solver, key=key, checkpoint=saves).success)
        False True
    """

    path: Path = eqx.field(static=True, converter=_as_folder)
    every: float = eqx.field(static=True, default=60.0, kw_only=True)
    keep: int = eqx.field(static=True, default=2, kw_only=True)

    def __check_init__(self) -> None:
        is_number = isinstance(self.every, numbers.Real) and not isinstance(self.every, bool)
        if not (is_number and self.every >= 0):
            raise ValueError(f"Checkpoint: every must be at least 0 seconds, got {self.every!r}")
        require_count("Checkpoint: keep", self.keep)
