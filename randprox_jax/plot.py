"""Plots of convergence. They need the extra `plot`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._core.extras import import_extra

__all__ = ["convergence"]


def convergence(histories: Mapping[str, Any], against: str = "steps", ax: Any = None) -> Any:
    """The larger of the two residuals of each solve, on a logarithmic axis.

    Args:
        histories: the `history` of each solution, by the label it should have.
        against: "steps", "prox_evaluations" or "gradient_evaluations".
        ax: Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    if against not in (choices := ("steps", "prox_evaluations", "gradient_evaluations")):
        raise ValueError(f"against must be one of {choices}, got {against!r}")
    if missing := [label for label, history in histories.items() if history is None]:
        raise ValueError(f"{missing[0]!r} has no history. Solve with history=True.")
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    for label, history in histories.items():
        residual = np.maximum(history.primal_residual, history.dual_residual)
        ax.semilogy(np.asarray(getattr(history, against)).T, residual.T, marker=".", label=label)
    ax.set(xlabel=against.replace("_", " "), ylabel="optimality residual")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
