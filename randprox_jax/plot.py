"""Plots of convergence. They need the extra `plot`."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._core.extras import import_extra

__all__ = ["contraction", "convergence", "curves"]

# Methods often coincide, and a line of another style still shows on top of the one before.
_STYLES = ("-", "--", "-.", ":")
_LARGEST_DRAWN = 1e30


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
    if not isinstance(histories, Mapping):
        raise TypeError('histories must be a dictionary, such as {"label": solution.history}')
    if missing := [label for label, history in histories.items() if history is None]:
        raise ValueError(f"{missing[0]!r} has no history. Solve with history=True.")
    ax = _axes(ax)
    for label, history in histories.items():
        residual = np.maximum(history.primal_residual, history.dual_residual)
        ax.semilogy(np.asarray(getattr(history, against)).T, residual.T, marker=".", label=label)
    return _labeled(ax, against.replace("_", " "), "optimality residual")


def contraction(
    steps: ArrayLike,
    mean: ArrayLike,
    bound: ArrayLike,
    bands: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    reliable_steps: float = np.inf,
    ax: Any = None,
) -> Any:
    """The mean of a Lyapunov function beside its bound, on a logarithmic axis.

    Args:
        steps: the step numbers, with an entry of `mean` and `bound` for each.
        bands: the lower and the upper edge of each band to shade, by its label.
        reliable_steps: beyond this step the mean is dotted.
        ax: Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    ax, steps, mean = _axes(ax), np.asarray(steps), np.asarray(mean)
    before, after = steps <= reliable_steps, steps >= reliable_steps
    ax.semilogy(steps[before], mean[before], color="C0", label="mean")
    if not before.all():
        ax.semilogy(steps[after], mean[after], ":", color="C0", label="mean, not reliable")
    for number, (label, edges) in enumerate((bands or {}).items()):
        ax.fill_between(steps, *edges, color=f"C{number}", alpha=0.25, linewidth=0, label=label)
    ax.semilogy(steps, bound, "--", color="black", label="bound")
    return _labeled(ax, "steps", "Lyapunov function")


def curves(
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]], xlabel: str, ylabel: str, ax: Any = None
) -> Any:
    """A line through each pair (x, y), by its label, on a logarithmic y axis. Returns the axes."""
    ax = _axes(ax)
    for style, (label, (x, y)) in zip(itertools.cycle(_STYLES), lines.items()):
        ax.semilogy(x, y, style, label=label)
    return _labeled(ax, xlabel, ylabel)


class Spread(NamedTuple):
    """A median with the edges of its band. One that has diverged sets no limit of the axes."""

    x: np.ndarray
    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    has_diverged: bool


def spreads(lines: Mapping[str, Spread], xlabel: str, ylabel: str, ax: Any = None) -> Any:
    """Medians in their bands, on a logarithmic y axis, with the legend beside the axes."""
    ax = _axes(ax)
    ax.set_yscale("log")
    sets_limits = not all(line.has_diverged for line in lines.values())
    for style, (label, line) in zip(itertools.cycle(_STYLES), lines.items()):
        limits = ax.dataLim.frozen(), ax.ignore_existing_data_limits
        # Matplotlib overflows near the largest float.
        median = np.where(abs(line.median) < _LARGEST_DRAWN, line.median, np.nan)
        marker = "x" if line.has_diverged else None
        (drawn,) = ax.plot(line.x, median, style, label=label, marker=marker)
        if line.has_diverged and sets_limits:
            ax.dataLim, ax.ignore_existing_data_limits = limits
        elif not line.has_diverged and np.any(line.upper > line.lower):
            edges = line.lower, line.upper
            ax.fill_between(line.x, *edges, color=drawn.get_color(), alpha=0.2, linewidth=0)
    if ax.figure.get_layout_engine() is None:
        ax.figure.figure.set_layout_engine("tight")
    return _labeled(ax, xlabel, ylabel, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _axes(ax: Any) -> Any:
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def _labeled(ax: Any, xlabel: str, ylabel: str, **legend: Any) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.legend(**legend)
    return ax
