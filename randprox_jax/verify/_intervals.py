"""Confidence intervals for the mean of a quantity that is never negative."""

from typing import Any

import numpy as np

CERTAIN = 25.0
"""A true mean lies below the lower end with a chance of about exp(-25): safe for a refutation."""

LIKELY = 3.7
"""The same for each end of an interval of about 95%."""


def margin(mean: Any, variance: Any, count: int, surprise: float) -> Any:
    """The half-width of an empirical Bernstein interval.

    The second term pays for rare small values that the sample missed, so the lower end holds
    whatever the tails are. Nothing can pay for rare large ones: the upper end is only an estimate.
    """
    return np.sqrt(2 * variance * surprise / count) + 7 * surprise * np.abs(mean) / (3 * count)
