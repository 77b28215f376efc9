"""The chart of our time over the fastest peer's, warm and on the first call."""

from pathlib import Path
from typing import Any, NamedTuple

from .comparison import Comparison

_WIN, _LOSS = "#2166ac", "#d6604d"


class Bar(NamedTuple):
    """A line of the chart: a comparison, or the failure of a row."""

    work: str
    run: str
    comparison: Comparison | None = None
    failure: str | None = None


def draw(bars: list[Bar], path: Path) -> None:
    from matplotlib.figure import Figure

    bars = sorted(bars, key=_rank)
    canvas = Figure(figsize=(11, 1.3 + 0.23 * len(bars)), layout="constrained")
    warm, first = canvas.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for place, bar in enumerate(bars):
        if bar.comparison is None:
            warm.text(1.1, place, bar.failure, va="center", color=_LOSS, weight="bold", size=8)
        else:
            _bar(warm, place, bar.comparison.warm, bar.comparison.spread)
            _bar(first, place, bar.comparison.first, None)
    is_mixed = len({bar.run for bar in bars}) > 1
    labels = [
        bar.work
        + (f"  vs {bar.comparison.library}" if bar.comparison else "")
        + (f"  [{bar.run}]" if is_mixed else "")
        for bar in bars
    ]
    warm.set_yticks(range(len(bars)), labels, size=8)
    warm.set_ylim(max(len(bars), 1) - 0.3, -0.7)
    for ax, title in ((warm, "warm, with the spread of the repeats"), (first, "first call")):
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_xscale("log")
        ax.set_title(title, size=10)
        low, high = ax.get_xlim()
        ax.set_xlim(min(low, 1) / 4, max(high, 1) * 4)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.grid(axis="x", alpha=0.3)
        ax.spines[["top", "right"]].set_visible(False)
    canvas.supxlabel(
        "Our time over the fastest peer's: below 1, in blue, we are faster."
        + (" In brackets, the run on the benchmark page." if is_mixed else ""),
        size=9,
    )
    canvas.savefig(path, dpi=100)


def _rank(bar: Bar) -> float:
    return (bar.comparison and bar.comparison.warm) or float("inf")


def _bar(ax: Any, place: int, ratio: float | None, spread: tuple[float, float] | None) -> None:
    if ratio is None:
        return
    ax.barh(place, ratio - 1, left=1, height=0.7, color=_WIN if ratio < 1 else _LOSS)
    low, high = spread or (ratio, ratio)
    if spread:
        ax.plot(spread, [place, place], color="black", linewidth=1)
    end, side = (low / 1.1, "right") if ratio < 1 else (high * 1.1, "left")
    ax.text(
        end, place, f"{ratio:.2g}" if ratio < 10 else f"{ratio:,.0f}", ha=side, va="center", size=7
    )
