"""What the one-step inequality shows at a set of states."""

from typing import NamedTuple

import numpy as np

from ._chart import Allowance
from ._intervals import CERTAIN, LIKELY, margin
from ._one_step import Sides


class Evidence(NamedTuple):
    """One entry for each state. The ratio is (E[Psi(next) + descent] - noise) / Psi.

    Attributes:
        lower, upper: an interval for the ratio, which covers rounding and any sampling error.
        counts: whether anything could be computed.
        violates: whether the inequality certainly fails.
        is_negative: whether Psi is certainly below zero.
        is_open: whether the draws that were sampled leave room for a failure.
        is_broken: whether a step from a finite Psi gave NaN.
    """

    ratio: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    violates: np.ndarray
    is_negative: np.ndarray
    is_open: np.ndarray
    is_broken: np.ndarray

    def worst(self, among: np.ndarray | bool = True) -> int:
        """The state whose ratio is most surely large, and one that violates if any does."""
        is_among = np.broadcast_to(among, self.ratio.shape)
        return int(
            np.lexsort((np.nan_to_num(self.lower), self.violates, self.counts, is_among))[-1]
        )


@np.errstate(all="ignore")
def weigh(
    sides: Sides,
    squares: np.ndarray,
    ages: np.ndarray,
    allowance: Allowance,
    rate: float,
    noise: float,
    samples: int | None,
) -> Evidence:
    """The evidence from sums over all outcomes, or from means of this many sampled draws."""
    before, after, variance = (np.asarray(side, float) for side in sides)
    size = np.abs(before) + np.abs(np.where(np.isfinite(after), after, 0))
    slack = allowance.at(size, np.asarray(squares, float), ages)
    certain, likely = (
        0.0 if samples is None else np.nan_to_num(margin(after, variance, samples, level), nan=0)
        for level in (CERTAIN, LIKELY)
    )
    # Where Psi is about to overflow, or outside the domain of f, there is nothing to compare.
    counts = size < np.sqrt(np.finfo(sides.before.dtype).max)
    gain, unit = after - noise, np.maximum(np.abs(before), slack)
    is_negative = counts & (before < -slack)
    violates = is_negative | (counts & (gain - certain - slack > rate * before))
    lower = (gain - likely - slack) / unit
    return Evidence(
        ratio=gain / np.where(before == 0, unit, before),
        lower=lower,
        upper=(gain + likely + slack) / unit,
        counts=counts & ~np.isnan(lower),
        violates=violates,
        is_negative=is_negative,
        is_open=counts & (gain + likely - slack > rate * before),
        is_broken=counts & np.isnan(after),
    )
